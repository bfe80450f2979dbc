//! The bytes that fill a block while it is live.
//!
//! The word at address `a` of block `id` is `id × ID + a × ADDRESS`. Checking it needs nothing
//! shared between threads, and a word that another block wrote in its place can be solved for that
//! block's id. A word that was only copied from elsewhere cannot.

const ID: u64 = 0x9e37_79b9_7f4a_7c15;
const ID_INVERSE: u64 = 0xf1de_83e1_9937_733d;
const ADDRESS: u64 = 0xd6e8_feb8_6659_fd93;
const _: () = assert!(ID.wrapping_mul(ID_INVERSE) == 1);

/// An arithmetic sequence of words.
#[derive(Clone, Copy)]
pub(crate) struct Pattern {
    first: u64,
    step: u64,
}

impl Pattern {
    pub(crate) const ZERO: Self = Self { first: 0, step: 0 };

    pub(crate) fn new(id: u64, address: usize) -> Self {
        let first = id.wrapping_mul(ID).wrapping_add((address as u64).wrapping_mul(ADDRESS));
        Self { first, step: ADDRESS.wrapping_mul(8) }
    }

    /// The same pattern from `offset` on, which is a multiple of 8.
    pub(crate) fn from(self, offset: usize) -> Self {
        Self { first: self.first.wrapping_add(self.step.wrapping_mul(offset as u64 / 8)), ..self }
    }

    pub(crate) fn byte(self, offset: usize) -> u8 {
        self.first.wrapping_add(self.step.wrapping_mul(offset as u64 / 8)).to_le_bytes()[offset % 8]
    }

    /// # Safety
    /// `len` bytes at `start` are the caller's to write.
    pub(crate) unsafe fn fill(self, start: *mut u8, len: usize) {
        // SAFETY: every write is within `len` bytes. An array of bytes needs no alignment, and so no check in a
        // debug build.
        unsafe {
            let (mut word, mut next) = (self.first, start.cast::<[u8; 8]>());
            let end = next.add(len / 8);
            while next < end {
                *next = word.to_le_bytes();
                word = word.wrapping_add(self.step);
                next = next.add(1);
            }
            (len / 8 * 8..len).for_each(|offset| start.add(offset).write(self.byte(offset)));
        }
    }

    pub(crate) fn matches(self, bytes: &[u8]) -> bool {
        let (words, tail) = bytes.as_chunks::<8>();
        let (mut expected, mut difference) = (self.first, 0);
        // With no early exit, this loop is vectorised.
        for &word in words {
            difference |= u64::from_le_bytes(word) ^ expected;
            expected = expected.wrapping_add(self.step);
        }
        difference == 0 && tail.iter().zip(expected.to_le_bytes()).all(|(&found, expected)| found == expected)
    }

    /// Says where `bytes` differ. They lie `offset` bytes into the block at `address`, and the pattern starts
    /// with them.
    pub(crate) fn describe_mismatch(self, bytes: &[u8], address: usize, offset: usize) -> String {
        let wrong = || (0..bytes.len()).filter(|&offset| bytes[offset] != self.byte(offset));
        let Some(first) = wrong().next() else { return "they changed, and then changed back".to_owned() };
        let shown = first..bytes.len().min(first + 8);
        let hex = |byte: &dyn Fn(usize) -> u8| {
            shown.clone().map(|at| format!("{:02x}", byte(at))).collect::<Vec<_>>().join(" ")
        };
        format!(
            "{} of {} bytes differ, from offset {} ({:#x}): expected {}, found {}",
            wrong().count(),
            bytes.len(),
            offset + first,
            address + offset + first,
            hex(&|offset| self.byte(offset)),
            hex(&|offset| bytes[offset]),
        )
    }
}

/// The id of another block, up to `max_id`, whose pattern was written over `bytes` at `address`.
pub(super) fn foreign_id(bytes: &[u8], address: usize, own_id: u64, max_id: u64) -> Option<u64> {
    let mut ids = bytes.array_windows().zip(address..).map(|(word, at)| id_of(*word, at));
    ids.find(|&id| id != own_id && (1..=max_id).contains(&id))
}

/// The id of the block whose pattern has `word` at `address`.
pub(super) fn id_of(word: [u8; 8], address: usize) -> u64 {
    u64::from_le_bytes(word).wrapping_sub((address as u64).wrapping_mul(ADDRESS)).wrapping_mul(ID_INVERSE)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(id: u64, address: usize, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        // SAFETY: the vector is that long.
        unsafe { Pattern::new(id, address).fill(bytes.as_mut_ptr(), len) };
        bytes
    }

    #[test]
    fn any_changed_byte_is_noticed() {
        for len in 0..70 {
            let mut bytes = filled(7, 0x1003, len);
            assert!(Pattern::new(7, 0x1003).matches(&bytes));
            for offset in 0..len {
                bytes[offset] ^= 0x10;
                assert!(!Pattern::new(7, 0x1003).matches(&bytes));
                assert_eq!(foreign_id(&bytes, 0x1003, 7, 1 << 32), None);
                bytes[offset] ^= 0x10;
            }
        }
    }

    #[test]
    fn an_overlapping_block_is_named_but_a_copy_of_one_is_not() {
        let mut bytes = filled(7, 0x1000, 64);
        bytes[13..29].copy_from_slice(&filled(99, 0x1000 + 13, 16));
        assert_eq!(foreign_id(&bytes, 0x1000, 7, 1000), Some(99));
        bytes[13..29].copy_from_slice(&filled(99, 0x5000, 16));
        assert_eq!(foreign_id(&bytes, 0x1000, 7, 1000), None);
    }
}
