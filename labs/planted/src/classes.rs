//! Size classes, and the blocks of one class that one thread at a time may use.

use std::alloc::Layout;
use std::ptr::{self, NonNull};

use crate::os;

/// The classes are the powers of two from 16 bytes to 32 KiB.
pub const CLASSES: usize = 12;
/// Blocks are cut from chunks of this size and alignment.
pub const CHUNK: usize = 256 << 10;
const SMALLEST: usize = 16;

pub fn class_of(layout: Layout) -> Option<usize> {
    let size = layout.size().max(layout.align()).max(SMALLEST).next_power_of_two();
    Some((size / SMALLEST).ilog2() as usize).filter(|&class| class < CLASSES)
}

pub fn block_size(class: usize) -> usize {
    SMALLEST << class
}

/// A way to manage the blocks of the size classes.
pub trait SmallBlocks {
    /// The state before the first call.
    const EMPTY: Self;

    /// Returns a block that has the size of the class and is aligned to it, unless memory has run out.
    fn take(&self, class: usize) -> Option<NonNull<u8>>;

    /// Takes a block back.
    ///
    /// # Safety
    ///
    /// The block must come from `self.take(class)`, and the caller must not use it again.
    unsafe fn give(&self, block: NonNull<u8>, class: usize);
}

/// A list of free blocks, linked through their first words, and the uncut rest of a chunk.
pub struct Bin {
    pub free: *mut u8,
    uncut: *mut u8,
    uncut_bytes: usize,
}

// SAFETY: a bin owns the memory that it points to, and that memory is tied to no thread.
unsafe impl Send for Bin {}

impl Bin {
    pub const EMPTY: Self = Self { free: ptr::null_mut(), uncut: ptr::null_mut(), uncut_bytes: 0 };

    /// Makes the bin cut its next blocks from the given bytes.
    ///
    /// # Safety
    ///
    /// The bytes must be unused, and `start` must be aligned to the size of the bin's blocks.
    pub unsafe fn supply(&mut self, start: NonNull<u8>, bytes: usize) {
        (self.uncut, self.uncut_bytes) = (start.as_ptr(), bytes);
    }

    /// Returns a block if the bin has one. A bin is always called with the same class.
    pub fn take(&mut self, class: usize) -> Option<NonNull<u8>> {
        if let Some(block) = NonNull::new(self.free) {
            // SAFETY: the first word of a free block is its link.
            self.free = unsafe { block.cast().read() };
            return Some(block);
        }
        self.uncut_bytes = self.uncut_bytes.checked_sub(block_size(class))?;
        let block = self.uncut;
        self.uncut = block.wrapping_add(block_size(class));
        NonNull::new(block)
    }

    /// Returns a block, from a new chunk if the bin has none.
    pub fn take_or_grow(&mut self, class: usize) -> Option<NonNull<u8>> {
        self.take(class).or_else(|| {
            // SAFETY: the chunk is new, and is aligned for every class.
            unsafe { self.supply(os::map(CHUNK, CHUNK)?, CHUNK) };
            self.take(class)
        })
    }

    /// Puts a block on the free list.
    ///
    /// # Safety
    ///
    /// The block must be unused and of the bin's class.
    pub unsafe fn give(&mut self, block: NonNull<u8>) {
        // SAFETY: the block is unused, and is large and aligned enough for a link.
        unsafe { block.cast().write(self.free) };
        self.free = block.as_ptr();
    }
}
