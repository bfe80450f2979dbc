//! The contract of a single-threaded heap.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

use crate::error::Corruption;
use crate::inspect::{Block, Usage};

/// Decides which bytes a request gets. It has no lock: [`Locked`](crate::Locked) adds one.
///
/// A request that cannot be met returns `None` and leaves the heap intact. A request for no bytes
/// is served like one for a single byte.
///
/// # Safety
/// A returned block fits its layout, lies in [`span`](Self::span), and is used by nothing else
/// until it is freed or the strategy is dropped. Moving the strategy does not move its blocks or
/// its span. Allocating, freeing and resizing never unwind.
pub unsafe trait Strategy: Send {
    /// Allocates a block for `layout`.
    fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>>;

    /// Allocates a block of zeroes.
    fn allocate_zeroed(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        // SAFETY: a new block holds `layout.size()` bytes.
        self.allocate(layout).inspect(|block| unsafe { block.write_bytes(0, layout.size()) })
    }

    /// Frees a block.
    ///
    /// # Safety
    /// `block` is live in this heap, and `layout` is the one it was allocated or last resized to.
    unsafe fn deallocate(&mut self, block: NonNull<u8>, layout: Layout);

    /// Resizes a block where it lies, or returns `false` and changes nothing.
    ///
    /// # Safety
    /// As for [`deallocate`](Self::deallocate).
    unsafe fn resize_in_place(&mut self, block: NonNull<u8>, layout: Layout, new_size: usize) -> bool {
        let _ = block;
        new_size == layout.size()
    }

    /// Resizes a block, moving it if need be. It keeps its contents and its alignment.
    ///
    /// # Safety
    /// As for [`deallocate`](Self::deallocate).
    #[inline]
    unsafe fn reallocate(&mut self, block: NonNull<u8>, layout: Layout, new_size: usize) -> Option<NonNull<u8>> {
        let new_layout = Layout::from_size_align(new_size, layout.align()).ok()?;
        // SAFETY: the caller's promise; both blocks are live during the copy, so they are disjoint.
        unsafe {
            if self.resize_in_place(block, layout, new_size) {
                return Some(block);
            }
            let moved = self.allocate(new_layout)?;
            moved.copy_from_nonoverlapping(block, layout.size().min(new_size));
            self.deallocate(block, layout);
            Some(moved)
        }
    }

    /// The addresses that blocks come from.
    fn span(&self) -> Range<usize>;

    /// Visits every block in address order.
    fn walk(&self, visit: &mut dyn FnMut(Block));

    /// Checks every invariant of the heap's structure.
    fn verify(&self) -> Result<(), Corruption>;

    /// What is used and what is free.
    fn usage(&self) -> Usage {
        Usage::from_walk(|visit| self.walk(visit))
    }
}
