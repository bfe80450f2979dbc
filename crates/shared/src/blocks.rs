//! Allocating, resizing and freeing.

use std::alloc::Layout;
use std::ffi::{c_int, c_void};
use std::ptr::{NonNull, null_mut};

use heapquake_alloc::Offset;

use crate::status::{Failure, Handle, Out, Status, block, non_null, status, status_and_result};

/// Every block has at least this alignment.
const MIN_ALIGN: usize = 16;

fn full(size: usize) -> Failure {
    Failure::new(Status::Full, format!("the heap has no room for {size} bytes"))
}

fn layout(size: usize, align: usize) -> Result<Layout, Failure> {
    if align != 0 && !align.is_power_of_two() {
        return Err(Failure::new(Status::BadArgument, format!("the alignment {align} is not a power of two")));
    }
    Layout::from_size_align(size, align.max(MIN_ALIGN)).map_err(|_| full(size))
}

#[unsafe(no_mangle)]
extern "C" fn hq_allocate(heap: Handle, size: usize, align: usize, out: Out<Offset>) -> c_int {
    status_and_result(out, || non_null(heap)?.allocate(layout(size, align)?).ok_or_else(|| full(size)))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_reallocate(heap: Handle, offset: u64, size: usize, align: usize, out: Out<Offset>) -> c_int {
    status_and_result(out, || {
        let (heap, block, layout) = (non_null(heap)?, block(offset)?, layout(size, align)?);
        if align > MIN_ALIGN && !offset.is_multiple_of(align as u64) {
            return Err(Failure::new(Status::BadArgument, format!("the block is not aligned to {align}")));
        }
        // SAFETY: the caller passes a block that it may resize, and it is aligned.
        Ok(unsafe { heap.try_reallocate(block, layout) }?)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_free(heap: Handle, offset: u64) -> c_int {
    // SAFETY: the caller passes a block that it may free.
    status(|| Ok(unsafe { non_null(heap)?.try_free(block(offset)?) }?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_len_of(heap: Handle, offset: u64, out: Out<usize>) -> c_int {
    // SAFETY: the caller passes a block.
    status_and_result(out, || Ok(unsafe { non_null(heap)?.len_of(block(offset)?) }?))
}

#[unsafe(no_mangle)]
extern "C" fn hq_pointer(heap: Handle, offset: Option<Offset>) -> *mut c_void {
    let pointer = heap.zip(offset).and_then(|(heap, offset)| heap.pointer(offset));
    pointer.map_or(null_mut(), |pointer| pointer.as_ptr().cast())
}

#[unsafe(no_mangle)]
extern "C" fn hq_offset_of(heap: Handle, pointer: Option<NonNull<u8>>) -> Option<Offset> {
    heap?.offset(pointer?)
}
