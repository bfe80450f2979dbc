//! [`ThreadCached`] behind the C malloc interface: every function that glibc's manual lists for a
//! replacement, their newer relatives, and C++'s operators. Load it with `LD_PRELOAD`.

mod heap;
mod linkage;
mod operators;
mod statistics;

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{c_int, c_void};
use std::ptr::{NonNull, null_mut};

use heap::{Heap, NATURAL, aligned, release};
use libc::{EINVAL, ENOMEM};

/// Looks for replaced operators at load time. The loader may be locked, or not be ready, when the first
/// operator is called.
#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = operators::look_for_replacements;

#[cold]
#[inline(never)]
extern "C" fn fail(code: c_int) -> *mut c_void {
    // SAFETY: it points at this thread's `errno`.
    unsafe { *libc::__errno_location() = code };
    null_mut()
}

#[inline]
fn or_enomem(block: *mut u8) -> *mut c_void {
    if block.is_null() { fail(ENOMEM) } else { block.cast() }
}

fn page_size() -> usize {
    // SAFETY: it has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Allocates `size` bytes.
#[unsafe(no_mangle)]
pub extern "C" fn malloc(size: usize) -> *mut c_void {
    Heap.malloc(size).cast()
}

/// Frees a block, and leaves `errno` alone.
///
/// # Safety
/// `block` is null, or live.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn free(block: *mut c_void) {
    // SAFETY: the caller's promise.
    unsafe { release(block) }
}

/// Allocates `count` times `size` zeroes.
#[unsafe(no_mangle)]
pub extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
    let layout = Layout::from_size_align(count.saturating_mul(size).max(1), NATURAL);
    // SAFETY: the size is not zero.
    or_enomem(layout.map_or(null_mut(), |layout| unsafe { Heap.alloc_zeroed(layout) }))
}

/// Resizes a block. As in glibc, a size of zero frees it and returns null.
///
/// # Safety
/// `block` is null, or live.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn realloc(block: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: the caller's promise.
    unsafe {
        match (NonNull::new(block.cast()), Layout::from_size_align(size, NATURAL)) {
            (None, _) => Heap.malloc(size).cast(),
            (Some(block), _) if size == 0 => {
                Heap.free(block);
                null_mut()
            }
            (Some(block), layout) => or_enomem(layout.map_or(null_mut(), |layout| Heap.reallocate(block, layout))),
        }
    }
}

/// Resizes a block to `count` times `size` bytes, unless that overflows.
///
/// # Safety
/// `block` is null, or live.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn reallocarray(block: *mut c_void, count: usize, size: usize) -> *mut c_void {
    // SAFETY: the caller's promise.
    unsafe { realloc(block, count.saturating_mul(size)) }
}

/// Allocates at `align`, a power of two.
#[unsafe(no_mangle)]
pub extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut c_void {
    if align.is_power_of_two() { or_enomem(aligned(align, size)) } else { fail(EINVAL) }
}

/// Allocates at `align`, rounded up to a power of two.
#[unsafe(no_mangle)]
pub extern "C" fn memalign(align: usize, size: usize) -> *mut c_void {
    align.checked_next_power_of_two().map_or_else(|| fail(EINVAL), |align| or_enomem(aligned(align, size)))
}

/// Allocates at `align`, and returns an error code. `*result` changes only on success.
///
/// # Safety
/// `result` can be written.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn posix_memalign(result: *mut *mut c_void, align: usize, size: usize) -> c_int {
    if align < size_of::<usize>() || align & (align - 1) != 0 {
        return EINVAL;
    }
    let Some(block) = NonNull::new(aligned(align, size)) else { return ENOMEM };
    // SAFETY: the caller's promise.
    unsafe { *result = block.as_ptr().cast() };
    0
}

/// Allocates at the start of a page.
#[unsafe(no_mangle)]
pub extern "C" fn valloc(size: usize) -> *mut c_void {
    or_enomem(aligned(page_size(), size))
}

/// Allocates whole pages.
#[unsafe(no_mangle)]
pub extern "C" fn pvalloc(size: usize) -> *mut c_void {
    or_enomem(aligned(page_size(), size.checked_next_multiple_of(page_size()).unwrap_or(usize::MAX)))
}

/// The bytes of a block that may be used.
///
/// # Safety
/// `block` is null, or live.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn malloc_usable_size(block: *mut c_void) -> usize {
    // SAFETY: the caller's promise.
    NonNull::new(block).map_or(0, |block| unsafe { Heap.usable_size(block.cast()) })
}

macro_rules! other_names_for_free {
    ($($name:ident($($ignored:ident),*)),*) => {$(
        /// The same as [`free`].
        ///
        /// # Safety
        /// `block` is null, or live.
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name(block: *mut c_void $(, $ignored: usize)*) {
            // SAFETY: the caller's promise.
            unsafe { release(block) }
        }
    )*};
}
other_names_for_free!(cfree(), free_sized(_size), free_aligned_sized(_align, _size));
