//! `allocator-api2` on top of `GlobalAlloc`, for every shared heap.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{NonNull, null_mut, without_provenance_mut};

use allocator_api2::alloc::AllocError;

pub(crate) type Outcome = Result<NonNull<[u8]>, AllocError>;

#[inline]
pub(crate) fn raw(block: Option<NonNull<u8>>) -> *mut u8 {
    block.map_or(null_mut(), NonNull::as_ptr)
}

fn slice(block: *mut u8, layout: Layout) -> Outcome {
    Ok(NonNull::slice_from_raw_parts(NonNull::new(block).ok_or(AllocError)?, layout.size()))
}

#[inline]
pub(crate) fn allocate(heap: &impl GlobalAlloc, layout: Layout) -> Outcome {
    // SAFETY: the size is not zero.
    let block = if layout.size() > 0 { unsafe { heap.alloc(layout) } } else { without_provenance_mut(layout.align()) };
    slice(block, layout)
}

/// # Safety
/// `block` came from `allocate` or `resize` on `heap`, with `layout`, and is live.
#[inline]
pub(crate) unsafe fn deallocate(heap: &impl GlobalAlloc, block: NonNull<u8>, layout: Layout) {
    if layout.size() > 0 {
        // SAFETY: the caller's promise.
        unsafe { heap.dealloc(block.as_ptr(), layout) }
    }
}

/// # Safety
/// As for `deallocate`.
pub(crate) unsafe fn resize(heap: &impl GlobalAlloc, block: NonNull<u8>, old: Layout, new: Layout) -> Outcome {
    let kept = old.size().min(new.size());
    // SAFETY: the caller's promise; `realloc` gets two real sizes at one alignment.
    unsafe {
        if kept > 0 && old.align() == new.align() {
            return slice(heap.realloc(block.as_ptr(), old, new.size()), new);
        }
        let moved = allocate(heap, new)?;
        moved.cast().copy_from_nonoverlapping(block, kept);
        deallocate(heap, block, old);
        Ok(moved)
    }
}

/// Implements `Allocator` for a `GlobalAlloc` whose blocks stay put when it is moved.
macro_rules! allocator_api {
    ([$($generics:tt)*] $heap:ty) => {
        const _: () = {
            use core::{alloc::Layout, ptr::NonNull};
            use $crate::sharing::adapter::{self, Outcome};

            // SAFETY: blocks lie outside the heap's own value, and last until it is dropped.
            unsafe impl<$($generics)*> allocator_api2::alloc::Allocator for $heap {
                #[inline]
                fn allocate(&self, layout: Layout) -> Outcome {
                    adapter::allocate(self, layout)
                }

                #[inline]
                unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
                    // SAFETY: the caller's promise; blocks are returned at exactly their size.
                    unsafe { adapter::deallocate(self, block, layout) }
                }

                unsafe fn grow(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Outcome {
                    // SAFETY: as in `deallocate`.
                    unsafe { adapter::resize(self, block, old, new) }
                }

                unsafe fn shrink(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Outcome {
                    // SAFETY: as in `deallocate`.
                    unsafe { adapter::resize(self, block, old, new) }
                }
            }
        };
    };
}
pub(crate) use allocator_api;
