//! The functions of `include/myHeap.h`, over [`RawFreeList`].

use std::ffi::{c_int, c_long, c_void};
use std::ptr::{NonNull, null_mut};

use heapquake_alloc::classic::RawFreeList;

unsafe extern "C" {
    /// The region's start. The program defines it.
    static mut memoryP: *mut u8;
}

/// # Safety
/// `memoryP` is null, or points at a heap that was initialised.
unsafe fn heap() -> Option<RawFreeList> {
    // SAFETY: the caller's promise.
    unsafe { NonNull::new(memoryP).map(|start| RawFreeList::attach(start)) }
}

/// Makes the `size` bytes at `memoryP` one free cell. It ends the program if they cannot be one.
///
/// # Safety
/// `memoryP` points at that many bytes, which no other process uses during the call.
#[unsafe(export_name = "initMyHeapOfSize")]
pub unsafe extern "C" fn init(size: c_long) {
    // SAFETY: the caller's promise.
    let made = unsafe { NonNull::new(memoryP).map(|start| RawFreeList::init(start, size.max(0) as usize)) };
    match made {
        Some(Ok(_)) => return,
        Some(Err(cause)) => eprintln!("initMyHeap: {cause}"),
        None => eprintln!("initMyHeap: memoryP is null"),
    }
    std::process::abort();
}

/// Allocates `size` bytes, or returns null.
///
/// # Safety
/// `memoryP` points at a heap that was initialised.
#[unsafe(export_name = "myMalloc")]
pub unsafe extern "C" fn malloc(size: c_int) -> *mut c_void {
    // SAFETY: the caller's promise.
    let block = unsafe { heap() }.zip(usize::try_from(size).ok()).and_then(|(heap, size)| heap.malloc(size));
    block.map_or(null_mut(), |block| block.as_ptr().cast())
}

/// Frees a block, without merging.
///
/// # Safety
/// As for [`malloc`]; and `block` is null, or live in that heap.
#[unsafe(export_name = "myFree")]
pub unsafe extern "C" fn free(block: *mut c_void) {
    // SAFETY: the caller's promise.
    unsafe { heap().zip(NonNull::new(block)).into_iter().for_each(|(heap, block)| heap.free(block.cast())) }
}

/// Joins the cells that touch.
///
/// # Safety
/// As for [`malloc`].
#[unsafe(export_name = "mergeFL")]
pub unsafe extern "C" fn merge() {
    // SAFETY: the caller's promise.
    unsafe { heap() }.into_iter().for_each(RawFreeList::merge);
}
