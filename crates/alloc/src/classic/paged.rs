//! Best-fit that grows and shrinks by whole pages.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;
use std::collections::BTreeSet;

use crate::error::{Corruption, NotAllocated, SetupError, ensure};
use crate::inspect::Block;
use crate::metadata::Checked;
use crate::region::Region;
use crate::strategy::Strategy;

/// A header's fields, 4 bytes each: where the neighbours start, and the size that was asked for.
/// The first block is its own predecessor, and the last one's successor is the end of the heap.
const PREVIOUS: usize = 0;
const NEXT: usize = 4;
const ASKED: usize = 8;
const FIELD_BYTES: usize = 12;
/// The `ASKED` of a free block.
const FREE: usize = u32::MAX as usize;

/// A doubly linked list of blocks, each behind a header, in a heap that starts empty and grows
/// inside its region. It promises an alignment of 1.
///
/// ```
/// use heapquake_alloc::{Region, classic::Paged};
///
/// let mut heap = Paged::new(Region::anonymous(1 << 20)?)?;
/// let block = heap.malloc(5000).unwrap();
/// assert_eq!((block, heap.totals().retained), (32, 8192));
/// heap.free(block)?;
/// assert_eq!(heap.shrink(), 1);
/// assert_eq!(heap.totals().unused, 4064);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Paged<'a> {
    bytes: Checked<'a, 4>,
    header: usize,
    page: usize,
    /// The bytes retained. Blocks tile them, and are known by where their headers start.
    end: usize,
    last: usize,
    /// The free blocks as (room, start), so that the first large enough is the best fit.
    free: BTreeSet<(usize, usize)>,
}

/// The totals of a [`Paged`] heap, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PagedTotals {
    /// The pages held, headers included.
    pub retained: usize,
    /// What the busy blocks asked for.
    pub allocated: usize,
    /// The payloads of the free blocks.
    pub unused: usize,
}

impl<'a> Paged<'a> {
    /// An empty heap with 32-byte headers and 4096-byte pages.
    pub fn new(region: Region<'a>) -> Result<Self, SetupError> {
        Self::with_sizes(region, 32, 4096)
    }

    /// An empty heap that may grow to fill `region`, which is under 4 GiB.
    pub fn with_sizes(region: Region<'a>, header: usize, page: usize) -> Result<Self, SetupError> {
        if header < FIELD_BYTES || page == 0 {
            return Err(SetupError::BadOption("a header needs 12 bytes for its links and size, and a page at least 1"));
        }
        if region.len() >= FREE {
            return Err(SetupError::TooLarge(FREE as u64 - 1));
        }
        Ok(Self { bytes: Checked::new(region), header, page, end: 0, last: 0, free: BTreeSet::new() })
    }

    /// Takes the smallest free block that fits, or else new pages. Returns the payload's offset.
    pub fn malloc(&mut self, size: usize) -> Option<usize> {
        let block = self.take_best_fit(size).or_else(|| self.grow(size))?;
        self.occupy(block, size);
        Some(block + self.header)
    }

    /// Frees the payload at `offset`, and merges it with its free neighbours.
    pub fn free(&mut self, offset: usize) -> Result<(), NotAllocated> {
        self.busy_block(offset).map(|block| self.release(block))
    }

    /// Resizes the payload at `offset`, and returns its new offset, or `None` if it cannot be placed.
    pub fn realloc(&mut self, offset: usize, size: usize) -> Result<Option<usize>, NotAllocated> {
        self.busy_block(offset).map(|block| self.resize(block, size))
    }

    /// Gives the whole pages of a free last block back to the system, and returns how many.
    pub fn shrink(&mut self) -> usize {
        if self.end == 0 || !self.is_free(self.last) {
            return 0;
        }
        let pages = self.room(self.last) / self.page;
        self.unlist(self.last);
        self.cut_at(self.end - pages * self.page);
        self.set(self.last, NEXT, self.end);
        self.list(self.last);
        pages
    }

    /// The bytes retained, allocated and unused.
    pub fn totals(&self) -> PagedTotals {
        let mut totals = PagedTotals { retained: self.end, ..PagedTotals::default() };
        self.walk(&mut |block| *(if block.free { &mut totals.unused } else { &mut totals.allocated }) += block.size);
        totals
    }

    fn get(&self, block: usize, field: usize) -> usize {
        self.bytes.read::<u32>(block + field) as usize
    }

    fn set(&mut self, block: usize, field: usize, value: usize) {
        self.bytes.write(block + field, value as u32);
    }

    fn is_free(&self, block: usize) -> bool {
        self.get(block, ASKED) == FREE
    }

    /// The payload, and any slack behind it.
    fn room(&self, block: usize) -> usize {
        self.get(block, NEXT) - block - self.header
    }

    fn free_successor(&self, block: usize) -> Option<usize> {
        Some(self.get(block, NEXT)).filter(|&next| next < self.end && self.is_free(next))
    }

    fn free_predecessor(&self, block: usize) -> Option<usize> {
        Some(self.get(block, PREVIOUS)).filter(|&previous| previous < block && self.is_free(previous))
    }

    /// Every block. It stops early at a link that cannot be right.
    fn blocks(&self) -> impl Iterator<Item = usize> {
        let sound = |&block: &usize| {
            block + self.header <= self.end && (block + self.header..=self.end).contains(&self.get(block, NEXT))
        };
        core::iter::successors(Some(0).filter(sound), move |&block| Some(self.get(block, NEXT)).filter(sound))
    }

    fn busy_block(&self, offset: usize) -> Result<usize, NotAllocated> {
        self.blocks().find(|&block| block + self.header == offset && !self.is_free(block)).ok_or(NotAllocated(offset))
    }

    fn link(&mut self, block: usize, next: usize) {
        self.set(block, NEXT, next);
        if next < self.end { self.set(next, PREVIOUS, block) } else { self.last = block }
    }

    fn list(&mut self, block: usize) {
        self.set(block, ASKED, FREE);
        self.free.insert((self.room(block), block));
    }

    fn unlist(&mut self, block: usize) {
        self.free.remove(&(self.room(block), block));
    }

    fn best_fit(&self, size: usize) -> Option<usize> {
        self.free.range((size, 0)..).next().map(|&(_, block)| block)
    }

    fn take_best_fit(&mut self, size: usize) -> Option<usize> {
        self.best_fit(size).inspect(|&block| self.unlist(block))
    }

    /// The end of the heap with the fewest new pages that hold a header and `size` bytes.
    fn grown_end(&self, size: usize) -> Option<usize> {
        let added = size.checked_add(self.header)?.checked_next_multiple_of(self.page)?;
        self.end.checked_add(added).filter(|&end| end <= self.bytes.region().len())
    }

    /// Adds pages as a new block. It is not merged with a free block before it.
    fn grow(&mut self, size: usize) -> Option<usize> {
        let block = self.end;
        self.end = self.grown_end(size)?;
        self.set(block, PREVIOUS, self.last);
        self.link(block, self.end);
        Some(block)
    }

    fn cut_at(&mut self, end: usize) {
        // SAFETY: the callers cut off only bytes of a free block.
        unsafe { self.bytes.region().discard(end..self.end) };
        self.end = end;
    }

    /// Makes an unlisted block busy. The rest is split off if it holds a header and a byte.
    fn occupy(&mut self, block: usize, size: usize) {
        self.set(block, ASKED, size);
        if self.room(block) - size > self.header {
            let rest = block + self.header + size;
            self.link(rest, self.get(block, NEXT));
            self.link(block, rest);
            self.list(rest);
        }
    }

    fn absorb_free_successor(&mut self, block: usize) {
        if let Some(next) = self.free_successor(block) {
            self.unlist(next);
            self.link(block, self.get(next, NEXT));
        }
    }

    fn release(&mut self, block: usize) {
        self.absorb_free_successor(block);
        if let Some(previous) = self.free_predecessor(block) {
            self.unlist(previous);
            self.link(previous, self.get(block, NEXT));
            self.list(previous);
        } else {
            self.list(block);
        }
    }

    fn resize(&mut self, block: usize, size: usize) -> Option<usize> {
        let extent = |block: Option<usize>| block.map_or(0, |block| self.header + self.room(block));
        let in_place = self.room(block) + extent(self.free_successor(block));
        if size <= in_place {
            self.absorb_free_successor(block);
            self.occupy(block, size);
            return Some(block + self.header);
        }
        // Freeing cannot be undone, so first make sure that the malloc after it will succeed.
        let once_freed = in_place + extent(self.free_predecessor(block));
        if size > once_freed && self.best_fit(size).is_none() {
            self.grown_end(size)?;
        }
        let kept = self.get(block, ASKED);
        self.release(block);
        let moved = self.take_best_fit(size).or_else(|| self.grow(size))?;
        // The contents move before the split, whose new header may fall inside the old payload.
        let payload = |block| self.bytes.region().pointer(block + self.header);
        // SAFETY: both payloads are in the region, and hold `kept` bytes. They may overlap.
        unsafe { payload(moved).copy_from(payload(block), kept) };
        self.occupy(moved, size);
        Some(moved + self.header)
    }

    /// New pages never join the free block before them, so a heap with nothing in it could refuse
    /// what it served when new. Under stress it starts again instead.
    fn give_back_all_that_is_free(&mut self) {
        self.shrink();
        if self.blocks().all(|block| self.is_free(block)) {
            self.cut_at(0);
            self.last = 0;
            self.free.clear();
        }
    }
}

// SAFETY: blocks tile the retained part of the region, and a busy one is in no one else's hands.
unsafe impl Strategy for Paged<'_> {
    fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        if layout.align() > 1 {
            return None;
        }
        let offset = self.malloc(layout.size().max(1)).or_else(|| {
            self.give_back_all_that_is_free();
            self.malloc(layout.size().max(1))
        });
        offset.map(|offset| self.bytes.region().pointer(offset))
    }

    unsafe fn deallocate(&mut self, block: NonNull<u8>, _: Layout) {
        self.release(self.bytes.region().offset_of(block) - self.header);
    }

    unsafe fn reallocate(&mut self, block: NonNull<u8>, _: Layout, new_size: usize) -> Option<NonNull<u8>> {
        let offset = self.resize(self.bytes.region().offset_of(block) - self.header, new_size.max(1));
        offset.map(|offset| self.bytes.region().pointer(offset))
    }

    fn span(&self) -> Range<usize> {
        self.bytes.region().span()
    }

    fn walk(&self, visit: &mut dyn FnMut(Block)) {
        for block in self.blocks() {
            let (free, room) = (self.is_free(block), self.room(block));
            let size = if free { room } else { self.get(block, ASKED) };
            visit(Block { size, ..Block::new(block, self.header + room, free) });
        }
    }

    fn verify(&self) -> Result<(), Corruption> {
        let (mut previous, mut reached, mut free) = (0, 0, 0);
        for block in self.blocks() {
            let room = self.room(block);
            ensure(self.get(block, PREVIOUS) == previous, "a back link is wrong", block)?;
            ensure(self.is_free(block) == self.free.contains(&(room, block)), "a block differs from the index", block)?;
            let fits = (room.saturating_sub(self.header)..=room).contains(&self.get(block, ASKED));
            ensure(self.is_free(block) || fits, "a busy block's size does not suit its room", block)?;
            (previous, reached, free) = (block, self.get(block, NEXT), free + usize::from(self.is_free(block)));
        }
        ensure((previous, reached, free) == (self.last, self.end, self.free.len()), "the list is cut short", reached)
    }
}
