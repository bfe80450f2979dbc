//! What a heap can tell of itself.

use core::alloc::GlobalAlloc;
use core::ops::Range;

use crate::error::Corruption;

/// One block, as a walk reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Block {
    /// Where the block starts, header included, counted from the start of the heap's span.
    pub offset: usize,
    /// The bytes it covers, header and padding included.
    pub extent: usize,
    /// The size its design shows it at: the extent, except in classic heaps that show payloads.
    pub size: usize,
    /// Whether it is free.
    pub free: bool,
}

impl Block {
    /// A block of `extent` bytes at `offset`.
    pub const fn new(offset: usize, extent: usize, free: bool) -> Self {
        Self { offset, extent, size: extent, free }
    }
}

/// A heap's own accounting. Bytes are [extents](Block::extent), so they include headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Bytes in live blocks.
    pub used: usize,
    /// Bytes in free blocks.
    pub free: usize,
    /// The largest free block.
    pub largest_free: usize,
    /// The number of live blocks.
    pub blocks: usize,
}

impl Usage {
    /// Adds up the blocks that `walk` visits.
    pub fn from_walk(walk: impl FnOnce(&mut dyn FnMut(Block))) -> Self {
        let mut usage = Self::default();
        walk(&mut |block| usage.count(block));
        usage
    }

    pub(crate) fn count(&mut self, block: Block) {
        if block.free {
            self.free += block.extent;
            self.largest_free = self.largest_free.max(block.extent);
        } else {
            self.used += block.extent;
            self.blocks += 1;
        }
    }
}

/// A heap that threads share, and that can be inspected.
pub trait Heap: GlobalAlloc + Sync {
    /// The addresses that blocks come from.
    fn span(&self) -> Range<usize>;

    /// Visits every block in address order. `visit` must not use this heap: that would deadlock.
    fn walk(&self, visit: &mut dyn FnMut(Block));

    /// Checks every invariant of the heap's structure.
    fn verify(&self) -> Result<(), Corruption>;

    /// What is used and what is free.
    fn usage(&self) -> Usage {
        Usage::from_walk(|visit| self.walk(visit))
    }
}
