//! A heap in a `static`.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::null_mut;

use crate::error::SetupError;

/// Builds a heap at its first use, so that it can be the `#[global_allocator]`.
///
/// ```
/// use heapquake_alloc::{Lazy, Locked, Mutex, Region, Tlsf};
///
/// #[global_allocator]
/// static HEAP: Lazy<Locked<Tlsf, Mutex>> =
///     Lazy::new(|| Ok(Locked::new(Tlsf::new(Region::anonymous(64 << 20)?)?)));
///
/// fn main() {
///     use heapquake_alloc::Heap;
///     let text = String::from("on our own heap");
///     assert!(HEAP.get().unwrap().span().contains(&text.as_ptr().addr()));
/// }
/// ```
pub struct Lazy<H> {
    heap: spin::Once<Result<H, SetupError>>,
    build: fn() -> Result<H, SetupError>,
}

impl<H> Lazy<H> {
    /// `build` runs once, and must not allocate from this heap. If it fails, every request does.
    pub const fn new(build: fn() -> Result<H, SetupError>) -> Self {
        Self { heap: spin::Once::new(), build }
    }

    /// The heap, built if need be.
    #[inline]
    pub fn get(&self) -> Result<&H, SetupError> {
        // A panic in `build` must not unwind out of an allocation; from `extern "C"` it cannot.
        extern "C" fn without_unwinding<H>(lazy: &Lazy<H>) {
            lazy.heap.call_once(lazy.build);
        }
        loop {
            match self.heap.get() {
                Some(built) => return built.as_ref().map_err(|&error| error),
                None => without_unwinding(self),
            }
        }
    }
}

// SAFETY: every call goes to the one inner heap.
unsafe impl<H: GlobalAlloc> GlobalAlloc for Lazy<H> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        self.get().map_or(null_mut(), |heap| unsafe { heap.alloc(layout) })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        self.get().map_or(null_mut(), |heap| unsafe { heap.alloc_zeroed(layout) })
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if let Ok(heap) = self.get() {
            // SAFETY: the caller's promise.
            unsafe { heap.dealloc(block, layout) }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        self.get().map_or(null_mut(), |heap| unsafe { heap.realloc(block, layout, new_size) })
    }
}
