//! The word that a preempted thread is about to compare and swap.
//!
//! ABA needs that word to change and come back while the thread is preempted, and the thread to go on just
//! then. Luck seldom does that, so the scheduler watches the word.

use serde::{Deserialize, Serialize};

/// A stopped thread's general registers, numbered as the machine-specific part chooses.
pub(crate) type Registers = [u64; 17];

/// A compare-and-swap. Its word is at `base + index × scale + displacement`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Exchange {
    pub(crate) site: u32,
    pub(super) base: Option<usize>,
    pub(super) index: Option<usize>,
    pub(super) scale: u64,
    pub(super) displacement: u64,
    pub(super) bytes: usize,
}

#[derive(Clone, Copy)]
pub(crate) struct Word {
    address: u64,
    bytes: usize,
}

/// A word that a thread is about to exchange, and what it held when that thread stopped.
#[derive(Clone, Copy)]
pub(crate) struct WatchedWord {
    word: Word,
    first: u64,
    is_away: bool,
}

impl Exchange {
    /// `registers` are those of a thread that has stopped at this instruction.
    pub(crate) fn word(self, registers: &Registers) -> Word {
        let value =
            |register: Option<usize>| register.and_then(|register| registers.get(register)).map_or(0, |&value| value);
        let indexed = value(self.index).wrapping_mul(self.scale);
        let address = value(self.base).wrapping_add(indexed).wrapping_add(self.displacement);
        Word { address, bytes: self.bytes }
    }
}

impl WatchedWord {
    /// `None` if the word cannot be read.
    pub(crate) fn new(word: Word) -> Option<Self> {
        Some(Self { word, first: read(word)?, is_away: false })
    }

    /// Whether the word holds its first value again, after another at the last look.
    pub(crate) fn has_come_back(&mut self) -> bool {
        let was_away = self.is_away;
        self.is_away = read(self.word) != Some(self.first);
        was_away && !self.is_away
    }
}

/// The kernel reads it, since another thread may have unmapped it.
fn read(Word { address, bytes }: Word) -> Option<u64> {
    let mut word = [0u8; 8];
    let iov_len = bytes.min(word.len());
    let local = libc::iovec { iov_base: word.as_mut_ptr().cast(), iov_len };
    let remote = libc::iovec { iov_base: std::ptr::without_provenance_mut(address as usize), iov_len };
    // This may run inside one of the allocator's calls, whose `errno` is judged.
    let errno = crate::system::errno::get();
    // SAFETY: the kernel checks the remote address, and writes no more than `word` holds.
    let count = unsafe { libc::process_vm_readv(libc::getpid(), &local, 1, &remote, 1, 0) };
    crate::system::errno::set(errno);
    (count == iov_len as isize).then(|| u64::from_ne_bytes(word))
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU32;
    use std::sync::atomic::Ordering::SeqCst;

    use super::*;

    #[test]
    fn a_word_is_back_only_after_it_was_away() {
        let words = [7, 7, 7].map(AtomicU32::new);
        let mut registers = Registers::default();
        registers[3] = words.as_ptr().expose_provenance() as u64 - 4;
        registers[5] = 1;
        let exchange = Exchange { site: 0, base: Some(3), index: Some(5), scale: 4, displacement: 4, bytes: 4 };
        let mut watched = WatchedWord::new(exchange.word(&registers)).unwrap();
        let looks = [(2, 9), (1, 8), (1, 9), (1, 7), (1, 7)].map(|(word, value)| {
            words[word].store(value, SeqCst);
            watched.has_come_back()
        });
        assert_eq!(looks, [false, false, false, true, false]);
        assert!(WatchedWord::new(exchange.word(&Registers::default())).is_none());
    }
}
