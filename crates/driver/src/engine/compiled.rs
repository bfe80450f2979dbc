//! An allocator with the timed loops compiled for it.

use heapquake_alloc::Heap;

#[cfg(feature = "full")]
use super::Time;
use super::worker::{Halt, Worker};
use super::{Count, Subject};
use crate::event::Hook;
use crate::fault::Fault;
use crate::plan::{Align, Function};
use crate::subject::{Calls, Origin};
use crate::system::guarded::GuardedRegion;

/// The timed loops get the allocator's calls inlined. Every other pass goes through the functions
/// here, of which there is one copy each, so that a Rust allocator's code can be found from them.
pub(crate) struct Compiled<C>(pub(crate) C);

impl<C: Calls> Subject for Compiled<C> {
    fn play_counted(&self, worker: &mut Worker<'_, Count>, limit: u64) -> Halt {
        worker.play(&self.0, limit)
    }

    #[cfg(feature = "full")]
    fn play_timed<'a>(&self, worker: &mut Worker<'a, Time<'a>>, limit: u64) -> Halt {
        worker.play(&self.0, limit)
    }
}

// SAFETY: each call is passed on as it is.
unsafe impl<C: Calls> Calls for Compiled<C> {
    #[inline(never)]
    fn malloc(&self, size: usize, align: Align) -> *mut u8 {
        self.0.malloc(size, align)
    }

    #[inline(never)]
    fn calloc(&self, size: usize, align: Align) -> *mut u8 {
        self.0.calloc(size, align)
    }

    #[inline(never)]
    unsafe fn realloc(&self, block: *mut u8, size: usize, align: Align, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { self.0.realloc(block, size, align, new_size) }
    }

    #[inline(never)]
    unsafe fn free(&self, block: *mut u8, size: usize, align: Align) {
        // SAFETY: the caller's promise.
        unsafe { self.0.free(block, size, align) }
    }

    fn calloc_array(&self, count: usize, size: usize) -> *mut u8 {
        self.0.calloc_array(count, size)
    }

    fn allocate(&self, function: Option<Function>, size: usize, align: Align) -> (*mut u8, Origin) {
        self.0.allocate(function, size, align)
    }

    unsafe fn realloc_array(&self, block: *mut u8, size: usize, align: Align, count: usize, each: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { self.0.realloc_array(block, size, align, count, each) }
    }

    unsafe fn release(&self, block: *mut u8, size: usize, align: Align, origin: Origin, sized: bool) {
        // SAFETY: the caller's promise.
        unsafe {
            match origin {
                Origin::New | Origin::NewArray => self.0.release(block, size, align, origin, sized),
                _ if sized => self.0.release(block, size, align, origin, sized),
                _ => self.free(block, size, align),
            }
        }
    }

    unsafe fn usable_size(&self, block: *mut u8, size: usize) -> Option<usize> {
        // SAFETY: the caller's promise.
        unsafe { self.0.usable_size(block, size) }
    }

    unsafe fn resize(&self, block: *mut u8, old: (usize, Align), new: (usize, Align), zeroed: bool) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { self.0.resize(block, old, new, zeroed) }
    }

    unsafe fn hook(&self, hook: Hook) {
        // SAFETY: the caller's promise.
        unsafe { self.0.hook(hook) }
    }

    fn has_reset(&self) -> bool {
        self.0.has_reset()
    }

    fn region(&self) -> Option<&GuardedRegion> {
        self.0.region()
    }

    fn complaint(&self) -> Option<Fault> {
        self.0.complaint()
    }

    fn self_check(&self) -> Result<(), String> {
        self.0.self_check()
    }

    fn used_bytes(&self) -> Option<u64> {
        self.0.used_bytes()
    }

    fn check_error_codes(&self) -> Result<u64, String> {
        self.0.check_error_codes()
    }

    fn entry_points(&self) -> Vec<usize> {
        let compiled_in = [Self::malloc as *const (), Self::calloc as _, Self::realloc as _, Self::free as _];
        let own = self.0.entry_points();
        if own.is_empty() { compiled_in.map(<*const ()>::addr).into() } else { own }
    }

    fn heap(&self) -> Option<&dyn Heap> {
        self.0.heap()
    }
}
