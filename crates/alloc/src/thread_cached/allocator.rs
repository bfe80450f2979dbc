//! The heap's public calls, which pass to the calling thread's heap.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{NonNull, null_mut};

use super::local::or_enomem;
use super::segment::{Kind, LARGEST_SMALL, Mapping};
use super::thread;
use super::units::UNIT;
use crate::sharing::adapter::allocator_api;

/// The alignment of every block.
const NATURAL: usize = 16;

/// A general-purpose allocator on memory from the operating system. Every value is the same heap.
///
/// ```
/// #[global_allocator]
/// static HEAP: heapquake_alloc::ThreadCached = heapquake_alloc::ThreadCached;
///
/// fn main() {
///     let numbers: Vec<u64> = std::thread::spawn(|| (0..1000).collect()).join().unwrap();
///     assert_eq!(numbers[999], 999);
/// }
/// ```
///
/// A thread allocates and frees its own blocks with no lock and no atomic operation. Blocks freed by
/// other threads come back in batches, without a lock. A finished thread's heap goes to the next
/// new thread. Memory that stays free for about half a second goes back to the system, as long as
/// any thread goes on allocating. It is safe across `fork`. An immediate double free, or a free of
/// what is no block, ends the program with a message.
#[derive(Clone, Copy, Debug, Default)]
pub struct ThreadCached;

impl ThreadCached {
    /// C's `malloc`: at least `size` bytes, aligned to 16, or null with `errno` set.
    #[inline]
    pub fn malloc(self, size: usize) -> *mut u8 {
        if size > LARGEST_SMALL {
            core::hint::cold_path();
            return allocate_slowly(size, NATURAL, false);
        }
        match thread::current() {
            Some(local) => local.allocate_small(size),
            None => {
                core::hint::cold_path();
                allocate_slowly(size, NATURAL, false)
            }
        }
    }

    #[inline]
    fn allocate(self, layout: Layout, zeroed: bool) -> *mut u8 {
        let rounded = (layout.size().max(1) + layout.align() - 1) & !(layout.align() - 1);
        if rounded > LARGEST_SMALL || layout.align() > UNIT {
            return allocate_slowly(layout.size(), layout.align(), zeroed);
        }
        // The blocks of a class are aligned to every power of two that divides their size.
        let block = self.malloc(rounded);
        if zeroed && !block.is_null() {
            // SAFETY: a new block of that size.
            unsafe { block.write_bytes(0, layout.size()) };
        }
        block
    }

    /// C's `free`, which needs no size.
    ///
    /// # Safety
    /// `block` is live in this heap.
    #[inline]
    pub unsafe fn free(self, block: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe {
            match thread::current() {
                Some(local) => local.free(block),
                None => thread::free_without_a_heap(block),
            }
        }
    }

    /// The bytes of `block` that may be used, which are at least those asked for.
    ///
    /// # Safety
    /// `block` is live in this heap.
    #[inline]
    pub unsafe fn usable_size(self, block: NonNull<u8>) -> usize {
        // SAFETY: the caller's promise.
        unsafe { Mapping::of(block).kind(block) }.bytes()
    }

    /// C's `realloc`, to `layout`. If it returns null, `block` is still live.
    ///
    /// # Safety
    /// `block` is live in this heap, and aligned for `layout`.
    #[inline]
    pub unsafe fn reallocate(self, block: NonNull<u8>, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { self.resize_keeping(block, usize::MAX, layout) }
    }

    /// # Safety
    /// As for `reallocate`. No more than the first `used` bytes are kept.
    #[inline]
    unsafe fn resize_keeping(self, block: NonNull<u8>, used: usize, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise; both blocks are live during the copy, so they are disjoint.
        unsafe {
            let (kind, size) = (Mapping::checked(block).1, layout.size());
            let usable = kind.bytes();
            if size <= usable && size.max(NATURAL) >= usable / 2 {
                return block.as_ptr();
            }
            if !matches!(kind, Kind::Small(_))
                && let Some(resized) = thread::resize_large(block, kind, layout)
            {
                return resized.as_ptr();
            }
            // A block that grows in small steps is likely to grow again, so it gets room for that.
            let creeping = size > usable && size < 2 * usable && size <= LARGEST_SMALL / 2;
            let roomy = if creeping { size + size / 2 } else { size };
            let Ok(roomy) = Layout::from_size_align(roomy, layout.align()) else { return null_mut() };
            let moved = self.allocate(roomy, false);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block.as_ptr(), size.min(usable).min(used));
                self.free(block);
            }
            moved
        }
    }

    /// Gives free memory back to the system now, but for the caches of other living threads. Returns
    /// whether there was any.
    pub fn trim(self) -> bool {
        thread::with_a_heap(|local| Some(local.trim())).unwrap_or(false)
    }
}

// `extern "C"` on the slow paths says that they do not unwind, so the fast ones need no frame.
#[inline(never)]
extern "C" fn allocate_slowly(size: usize, align: usize, zeroed: bool) -> *mut u8 {
    or_enomem(thread::with_a_heap(|local| local.allocate(size, align, zeroed)))
}

// SAFETY: blocks are disjoint and aligned as asked, and stay live until they are freed.
unsafe impl GlobalAlloc for ThreadCached {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.align() <= NATURAL { self.malloc(layout.size()) } else { self.allocate(layout, false) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        self.allocate(layout, true)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the caller passes a live block.
        unsafe { self.free(NonNull::new_unchecked(block)) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller passes a live block with its layout, and a size that makes a valid one.
        unsafe {
            let new_layout = Layout::from_size_align_unchecked(new_size, layout.align());
            self.resize_keeping(NonNull::new_unchecked(block), layout.size(), new_layout)
        }
    }
}

allocator_api!([] ThreadCached);
