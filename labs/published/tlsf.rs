//! `rlsf::Tlsf` behind a mutex. Both versions of the crate get the same wrapper.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::{self, NonNull};
use std::sync::{Mutex, MutexGuard};

use crate::lab::{HEAP, arena, layout};

type Tlsf = rlsf::Tlsf<'static, u32, u32, 24, 16>;

pub struct LockedTlsf(Mutex<Tlsf>);

impl LockedTlsf {
    pub fn new() -> Self {
        let mut heap = Tlsf::default();
        let pool = NonNull::new(ptr::slice_from_raw_parts_mut(arena(), HEAP)).expect("an arena is not null");
        // SAFETY: the arena is this heap's alone, for ever.
        unsafe { heap.insert_free_block_ptr(pool) };
        Self(Mutex::new(heap))
    }

    fn heap(&self) -> MutexGuard<'_, Tlsf> {
        self.0.lock().expect("rlsf does not panic")
    }
}

// SAFETY: each call goes unchanged to the heap, under its lock.
unsafe impl GlobalAlloc for LockedTlsf {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.heap().allocate(layout).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller got the block from this heap, with this alignment.
        unsafe { self.heap().deallocate(NonNull::new_unchecked(block), layout.align()) }
    }

    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller got the block from this heap, and the alignment stays.
        unsafe { self.heap().reallocate(NonNull::new_unchecked(block), layout(size, old.align())) }
            .map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}
