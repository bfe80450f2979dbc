//! First-fit with owners.

use core::fmt;
use std::vec::Vec;

/// Keeps a list of every block, used and free, apart from the memory that it describes.
///
/// ```
/// use heapquake_alloc::classic::Ledger;
///
/// let mut ledger = Ledger::new(100);
/// assert_eq!(ledger.malloc(0, 14), Ok(0));
/// assert_eq!(ledger.malloc(1, 28), Ok(14));
/// assert!(ledger.free(1, 0).is_err());
/// ledger.free(0, 0)?;
/// assert_eq!(ledger.to_string(), "[-1][14][0]---[1][28][14]---[-1][58][42]");
/// # Ok::<(), heapquake_alloc::classic::Refusal>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ledger {
    /// In address order, with no gaps, and never two free ones in a row.
    entries: Vec<LedgerEntry>,
}

/// One block of a [`Ledger`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LedgerEntry {
    /// `None` for a free block, which the layout shows as −1.
    pub owner: Option<u32>,
    /// Exactly what was asked for.
    pub size: usize,
    /// Where it starts.
    pub index: usize,
}

/// Why a [`Ledger`] turned a call down. It displays as the classic message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// No free block is large enough.
    #[error("Cannot allocate, requested size {size} for thread {owner} is bigger than remaining size")]
    NoRoom {
        /// Who asked.
        owner: u32,
        /// For how many bytes.
        size: usize,
    },
    /// No used block has this owner and this index.
    #[error("Cannot deallocate, there is no thread {owner} at index of {index}")]
    NoSuchBlock {
        /// Who asked.
        owner: u32,
        /// For which index.
        index: usize,
    },
}

impl Ledger {
    /// One free block of `size` bytes, at index 0.
    pub fn new(size: usize) -> Self {
        Self { entries: std::vec![LedgerEntry { owner: None, size, index: 0 }] }
    }

    /// Gives `owner` the front of the first free block that fits, and returns its index.
    pub fn malloc(&mut self, owner: u32, size: usize) -> Result<usize, Refusal> {
        let fits = |entry: &LedgerEntry| entry.owner.is_none() && entry.size >= size;
        let place = self.entries.iter().position(fits).ok_or(Refusal::NoRoom { owner, size })?;
        let LedgerEntry { size: available, index, .. } = self.entries[place];

        self.entries[place] = LedgerEntry { owner: Some(owner), size, index };
        if available > size {
            self.entries.insert(place + 1, LedgerEntry { owner: None, size: available - size, index: index + size });
        }
        Ok(index)
    }

    /// Frees the block that `owner` has at `index`, and merges it with its free neighbours.
    pub fn free(&mut self, owner: u32, index: usize) -> Result<(), Refusal> {
        // Empty blocks share their index with the next block, so there may be several to look at.
        let first = self.entries.partition_point(|entry| entry.index < index);
        let mut candidates = (first..self.entries.len()).take_while(|&place| self.entries[place].index == index);
        let place = candidates.find(|&place| self.entries[place].owner == Some(owner));
        let place = place.ok_or(Refusal::NoSuchBlock { owner, index })?;

        self.entries[place].owner = None;
        self.merge_with_next(place);
        if place > 0 {
            self.merge_with_next(place - 1);
        }
        Ok(())
    }

    /// Every block, in address order.
    pub fn entries(&self) -> &[LedgerEntry] {
        &self.entries
    }

    fn merge_with_next(&mut self, place: usize) {
        if let [LedgerEntry { owner: None, .. }, LedgerEntry { owner: None, .. }, ..] = self.entries[place..] {
            self.entries[place].size += self.entries.remove(place + 1).size;
        }
    }
}

/// The layout: `[owner][size][index]` for each block, joined by `---`.
impl fmt::Display for Ledger {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (place, entry) in self.entries.iter().enumerate() {
            let joint = if place > 0 { "---" } else { "" };
            write!(out, "{joint}[{}][{}][{}]", entry.owner.map_or(-1, i64::from), entry.size, entry.index)?;
        }
        Ok(())
    }
}
