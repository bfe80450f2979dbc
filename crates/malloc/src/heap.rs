//! What the C functions and the C++ operators both ask of the heap.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::c_void;
use std::ptr::{NonNull, null_mut};

pub(crate) use heapquake_alloc::ThreadCached as Heap;

/// What C owes every block.
pub(crate) const NATURAL: usize = 16;

#[inline]
pub(crate) fn aligned(align: usize, size: usize) -> *mut u8 {
    // SAFETY: the size is not zero.
    Layout::from_size_align(size.max(1), align).map_or(null_mut(), |layout| unsafe { Heap.alloc(layout) })
}

/// # Safety
/// `block` is null, or live.
#[inline(always)]
pub(crate) unsafe fn release(block: *mut c_void) {
    if let Some(block) = NonNull::new(block) {
        // SAFETY: the caller's promise.
        unsafe { Heap.free(block.cast()) }
    }
}
