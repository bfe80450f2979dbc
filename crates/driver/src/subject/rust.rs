//! Any `GlobalAlloc` as a subject.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::ops::Deref;
use std::ptr::null_mut;

use heapquake_alloc::Heap;

use super::Calls;
use crate::call::Align;
use crate::system::guarded::GuardedRegion;

/// The alignment asked for when the workload names none: that of most Rust types.
pub(crate) const USUAL_ALIGN: usize = 8;

/// `P` is a reference to the allocator, or a box that owns it.
pub(crate) struct RustSubject<P: Deref> {
    pub(crate) allocator: P,
    pub(crate) natural: usize,
    pub(crate) inspect: fn(&P::Target) -> Option<&dyn Heap>,
    /// The region comes last, so that it is dropped after the allocator that lies on it.
    pub(crate) region: Option<GuardedRegion>,
}

impl<P: Deref> RustSubject<P> {
    /// `GlobalAlloc` has no empty blocks, so a request for none asks for a byte.
    #[inline]
    fn layout(&self, size: usize, align: Align) -> Option<Layout> {
        Layout::from_size_align(size.max(1), if align == Align::NATURAL { self.natural } else { align.bytes() }).ok()
    }
}

// SAFETY: the promise of `GlobalAlloc`, which only ever gets valid layouts that are not empty.
// `black_box` keeps the compiler from assuming what the system's allocator returns.
unsafe impl<P: Deref<Target: GlobalAlloc> + Sync> Calls for RustSubject<P> {
    #[inline(never)]
    fn malloc(&self, size: usize, align: Align) -> *mut u8 {
        self.malloc_inline(size, align)
    }

    #[inline]
    fn malloc_inline(&self, size: usize, align: Align) -> *mut u8 {
        // SAFETY: the size is not zero.
        self.layout(size, align).map_or(null_mut(), |layout| black_box(unsafe { self.allocator.alloc(layout) }))
    }

    #[inline(never)]
    fn calloc(&self, size: usize, align: Align) -> *mut u8 {
        // SAFETY: the size is not zero.
        self.layout(size, align).map_or(null_mut(), |layout| black_box(unsafe { self.allocator.alloc_zeroed(layout) }))
    }

    #[inline(never)]
    unsafe fn realloc(&self, block: *mut u8, size: usize, align: Align, new_size: usize) -> *mut u8 {
        let (Some(old), Some(_)) = (self.layout(size, align), self.layout(new_size, align)) else { return null_mut() };
        // SAFETY: the caller's promise, and the new size makes a valid layout.
        unsafe {
            if new_size == 0 {
                self.allocator.dealloc(block, old);
                return null_mut();
            }
            black_box(self.allocator.realloc(block, old, new_size))
        }
    }

    #[inline(never)]
    unsafe fn free(&self, block: *mut u8, size: usize, align: Align) {
        // SAFETY: the caller's promise.
        unsafe { self.free_inline(block, size, align) }
    }

    #[inline]
    unsafe fn free_inline(&self, block: *mut u8, size: usize, align: Align) {
        // SAFETY: the caller's promise; the block was allocated, so its layout is valid.
        unsafe { self.allocator.dealloc(block, self.layout(size, align).unwrap_unchecked()) }
    }

    /// These four are never inlined. So every pass but the timed ones runs the same copy of the allocator's code, and
    /// breakpoints can be set on it.
    fn entry_points(&self) -> Vec<usize> {
        [Self::malloc as *const (), Self::calloc as _, Self::realloc as _, Self::free as _]
            .map(<*const ()>::addr)
            .into()
    }

    fn region(&self) -> Option<&GuardedRegion> {
        self.region.as_ref()
    }

    fn heap(&self) -> Option<&dyn Heap> {
        (self.inspect)(&self.allocator)
    }
}
