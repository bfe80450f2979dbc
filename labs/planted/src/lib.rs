//! Four small allocators, each with one planted race. `SOUND = true` mends the race.
//!
//! The faulty variants really do corrupt or lose memory, so they are only fit to test a checker. None of the
//! allocators calls the global allocator, and none gives the memory of small blocks back to the system.
//!
//! ```
//! #[global_allocator]
//! static HEAP: planted_allocators::OrphanAba<true> = planted_allocators::OrphanAba::new();
//!
//! let words = std::thread::spawn(|| vec!["word".to_owned(); 1000]).join().unwrap();
//! assert_eq!(words.concat().len(), 4000);
//! ```

mod classes;
mod lazy_bins;
mod os;
mod shared_lists;
mod stack;
#[cfg(test)]
mod tests;
mod thread_heaps;

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::{self, NonNull};

use classes::{SmallBlocks, class_of};

/// All threads share one stack of free blocks for each size. ABA in its pop hands out a block that is in use.
pub type FreeListAba<const SOUND: bool> = Allocator<shared_lists::SharedLists<SOUND>>;

/// Each thread has a heap, which it leaves on a stack when it exits. ABA in the pop that a thread makes on its
/// first allocation gives one heap to two threads.
pub type OrphanAba<const SOUND: bool> = Allocator<thread_heaps::ThreadHeaps<SOUND, true>>;

/// Each thread has a heap, with inboxes for the blocks that other threads free. The owner empties an inbox with a
/// load and a store, so a block that arrives between them is leaked. Nothing is corrupted.
pub type LostRemoteFree<const SOUND: bool> = Allocator<thread_heaps::ThreadHeaps<true, SOUND>>;

/// Each size has a locked bin that is set up on first use. Two threads can both set it up, and the second then
/// hands out the first one's blocks again. The window opens once for each size in the life of the allocator.
pub type DoubleInit<const SOUND: bool> = Allocator<lazy_bins::LazyBins<SOUND>>;

/// An allocator that leaves blocks of up to 32 KiB to `S`, and gives each larger block a mapping of its own.
pub struct Allocator<S>(S);

impl<S: SmallBlocks> Allocator<S> {
    /// Returns an allocator that holds no memory yet.
    pub const fn new() -> Self {
        Self(S::EMPTY)
    }
}

impl<S: SmallBlocks> Default for Allocator<S> {
    fn default() -> Self {
        Self::new()
    }
}

// SAFETY: a class or a mapping covers the size and the alignment of its layout. Apart from the planted
// races, a block has one user at a time.
unsafe impl<S: SmallBlocks> GlobalAlloc for Allocator<S> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match class_of(layout) {
            Some(class) => self.0.take(class),
            None => os::map(layout.size(), layout.align()),
        }
        .map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller owes `alloc` the same as it owes this method.
        let block = unsafe { self.alloc(layout) };
        // A new mapping is zero already.
        if !block.is_null() && class_of(layout).is_some() {
            // SAFETY: the block is new and has at least this size.
            unsafe { block.write_bytes(0, layout.size()) };
        }
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a block that `alloc` returned for this layout.
        unsafe {
            match class_of(layout) {
                Some(class) => self.0.give(NonNull::new_unchecked(block), class),
                None => os::unmap(block, layout.size()),
            }
        }
    }
}

/// Marks the window of a race. The tests can hold a thread here, and other builds have no code for it.
#[inline(always)]
fn window(_name: &str) {
    #[cfg(test)]
    tests::hold_if_asked(_name);
}
