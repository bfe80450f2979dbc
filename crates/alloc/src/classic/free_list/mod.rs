//! A free list that lives wholly in its region.

mod lock;
mod raw;

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

pub use raw::RawFreeList;
use raw::{Cell, HEADER, WORD};

use crate::error::{Corruption, NotAllocated, SetupError, ensure};
use crate::inspect::Block;
use crate::region::Region;
use crate::strategy::Strategy;

/// First-fit over a doubly linked list of free cells in address order, which are merged only on
/// request. It promises an alignment of 8.
///
/// ```
/// use heapquake_alloc::{Region, classic::FreeList};
///
/// let mut heap = FreeList::new(Region::anonymous(16_384)?)?;
/// assert_eq!(heap.malloc(100), Some(16));
/// heap.free(16)?;
/// assert_eq!(heap.cells(), [(8, 88), (120, 16_240)]);
/// heap.merge();
/// assert_eq!(heap.cells(), [(8, 16_352)]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct FreeList<'a> {
    list: RawFreeList,
    region: Region<'a>,
}

impl<'a> FreeList<'a> {
    /// Makes `region`, of 32 bytes to 2 GiB, one free cell.
    pub fn new(mut region: Region<'a>) -> Result<Self, SetupError> {
        region.align_start(WORD);
        // SAFETY: the region is ours, and the handle does not outlive it.
        unsafe { RawFreeList::init(region.start(), region.len()) }.map(|list| Self { list, region })
    }

    /// Cuts a block from the first cell that holds it, and returns its payload's offset.
    pub fn malloc(&mut self, size: usize) -> Option<usize> {
        self.list.malloc(size).map(|payload| self.region.offset_of(payload))
    }

    /// Frees the payload at `offset`, without merging.
    pub fn free(&mut self, offset: usize) -> Result<(), NotAllocated> {
        let mut is_live = false;
        self.walk(&mut |block| is_live |= !block.free && block.offset + WORD == offset);
        // SAFETY: the walk found a used block there.
        is_live.then(|| unsafe { self.list.free(self.region.pointer(offset)) }).ok_or(NotAllocated(offset))
    }

    /// Joins the cells that touch.
    pub fn merge(&mut self) {
        self.list.merge();
    }

    /// Each free cell's offset, and the bytes after its header.
    pub fn cells(&self) -> std::vec::Vec<(usize, usize)> {
        let mut cells = std::vec::Vec::new();
        self.walk(&mut |block| cells.extend(block.free.then_some((block.offset, block.size))));
        cells
    }

    /// Visits the blocks, and trusts nothing that it reads. What the list skips is in use.
    fn walk_checked(&self, visit: &mut dyn FnMut(Block)) -> Result<(), Corruption> {
        self.list.locked(|&mut head| {
            let (mut offset, mut previous, mut next_cell) = (WORD, 0, head);
            while offset < self.region.len() {
                let left = self.region.len() - offset;
                ensure(left >= HEADER && offset.is_multiple_of(WORD), "a block has an impossible place", offset)?;
                let start = self.region.pointer(offset);
                let free = start.addr().get() == next_cell;
                let (header, extent) = if free {
                    // SAFETY: a header fits here, and the list is locked.
                    let cell = unsafe { start.cast::<Cell>().read() };
                    ensure(cell.prev.addr() == previous, "a back link is wrong", offset)?;
                    (previous, next_cell) = (next_cell, cell.next.addr());
                    (HEADER, (cell.size as usize).saturating_add(HEADER))
                } else {
                    // SAFETY: as above.
                    (WORD, unsafe { start.cast::<u64>().read() } as usize)
                };
                ensure((HEADER..=left).contains(&extent), "a block has an impossible size", offset)?;
                visit(Block { size: extent - header, ..Block::new(offset, extent, free) });
                offset += extent;
            }
            ensure(next_cell == 0, "the list holds a cell that is not a block", offset)
        })
    }
}

// SAFETY: a block is cut from a free cell, and is in no cell until it is freed.
unsafe impl Strategy for FreeList<'_> {
    fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        if layout.align() > WORD {
            return None;
        }
        self.list.malloc(layout.size()).or_else(|| {
            self.list.merge();
            self.list.malloc(layout.size())
        })
    }

    unsafe fn deallocate(&mut self, block: NonNull<u8>, _: Layout) {
        // SAFETY: the caller's promise.
        unsafe { self.list.free(block) }
    }

    fn span(&self) -> Range<usize> {
        self.region.span()
    }

    fn walk(&self, visit: &mut dyn FnMut(Block)) {
        _ = self.walk_checked(visit);
    }

    fn verify(&self) -> Result<(), Corruption> {
        self.walk_checked(&mut |_| ())
    }
}
