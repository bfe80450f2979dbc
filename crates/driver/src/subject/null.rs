//! No allocator at all, to measure what the loop costs by itself.

use std::cell::UnsafeCell;
use std::hint::black_box;

use super::Calls;
use crate::call::Align;

pub(crate) struct NoAllocator;

thread_local!(static BYTE: UnsafeCell<u8> = const { UnsafeCell::new(0) });

// SAFETY: this subject is played only by a throughput pass that writes the first byte of a new block, on the
// thread that allocated it.
unsafe impl Calls for NoAllocator {
    #[inline]
    fn malloc(&self, size: usize, align: Align) -> *mut u8 {
        black_box((size, align));
        BYTE.with(UnsafeCell::get)
    }

    #[inline]
    fn calloc(&self, size: usize, align: Align) -> *mut u8 {
        self.malloc(size, align)
    }

    #[inline]
    unsafe fn realloc(&self, _: *mut u8, _: usize, align: Align, new_size: usize) -> *mut u8 {
        self.malloc(new_size, align)
    }

    #[inline]
    unsafe fn free(&self, block: *mut u8, _: usize, _: Align) {
        black_box(block);
    }
}
