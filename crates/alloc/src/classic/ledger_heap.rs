//! A ledger over real memory.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

use super::ledger::{Ledger, LedgerEntry};
use crate::error::{Corruption, ensure};
use crate::inspect::Block;
use crate::region::Region;
use crate::strategy::Strategy;

/// Any thread may free any block of a [`Strategy`], so they all have one owner.
const OWNER: u32 = 0;

/// A [`Ledger`] whose indexes are offsets into a region. It promises an alignment of 1.
#[derive(Debug)]
pub struct LedgerHeap<'a> {
    ledger: Ledger,
    region: Region<'a>,
}

impl<'a> LedgerHeap<'a> {
    /// A heap over all of `region`.
    pub fn new(region: Region<'a>) -> Self {
        Self { ledger: Ledger::new(region.len()), region }
    }
}

// SAFETY: the ledger's entries tile the region, and it gives each to one owner at a time.
unsafe impl Strategy for LedgerHeap<'_> {
    fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        if layout.align() > 1 {
            return None;
        }
        self.ledger.malloc(OWNER, layout.size().max(1)).ok().map(|index| self.region.pointer(index))
    }

    unsafe fn deallocate(&mut self, block: NonNull<u8>, _: Layout) {
        _ = self.ledger.free(OWNER, self.region.offset_of(block));
    }

    fn span(&self) -> Range<usize> {
        self.region.span()
    }

    fn walk(&self, visit: &mut dyn FnMut(Block)) {
        self.ledger
            .entries()
            .iter()
            .for_each(|entry| visit(Block::new(entry.index, entry.size, entry.owner.is_none())));
    }

    fn verify(&self) -> Result<(), Corruption> {
        verify_entries(self.ledger.entries(), self.region.len())
    }
}

fn verify_entries(entries: &[LedgerEntry], len: usize) -> Result<(), Corruption> {
    let (mut reached, mut after_free) = (0, false);
    for entry in entries {
        ensure(entry.index == reached, "a block does not start where the last one ends", reached)?;
        ensure(!(after_free && entry.owner.is_none()), "two free blocks are not merged", reached)?;
        (reached, after_free) = (reached + entry.size, entry.owner.is_none());
    }
    ensure(reached == len, "the blocks do not end where the heap does", reached)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_self_check_finds_each_kind_of_damage() {
        let free = |index, size| LedgerEntry { owner: None, size, index };
        let problem = |entries: &[LedgerEntry]| verify_entries(entries, 10).unwrap_err().problem;
        assert!(problem(&[free(1, 9)]).contains("does not start"));
        assert!(problem(&[free(0, 4), free(4, 6)]).contains("not merged"));
        assert!(problem(&[free(0, 9)]).contains("do not end"));
    }
}
