//! What is logged of each kind of call, and when.

use crate::c::Block;
use crate::log::Call;
use crate::next::ensure_started;
use crate::ring::{ALIGNED, BEGIN_REALLOC, END_REALLOC, FREE};

const LARGE_BYTES: usize = 32 << 10;

/// A large block starts on a page of its own, or just after a header there.
fn may_be_large(block: Block) -> bool {
    !block.is_null() && block as usize % 4096 <= 16
}

#[inline]
fn begin(is_large: bool) -> Call {
    ensure_started();
    Call::begin(is_large)
}

/// The kind of a call with this alignment.
pub(crate) fn aligned(align: usize) -> u32 {
    ALIGNED + align.checked_next_power_of_two().unwrap_or(0).trailing_zeros()
}

#[inline]
pub(crate) fn logged(kind: u32, size: usize, allocate: impl FnOnce() -> Block) -> Block {
    let call = begin(size >= LARGE_BYTES);
    let block = call.in_the_allocator(allocate);
    call.write(kind, block, size);
    block
}

#[inline]
pub(crate) fn logged_free(block: Block, free: impl FnOnce()) {
    if !block.is_null() {
        let call = begin(may_be_large(block));
        call.write(FREE, block, 0);
        call.in_the_allocator(free);
    }
}

#[inline]
pub(crate) fn logged_realloc(block: Block, size: usize, realloc: impl FnOnce() -> Block) -> Block {
    let call = begin(size >= LARGE_BYTES || may_be_large(block));
    call.write(BEGIN_REALLOC, block, 0);
    let resized = call.in_the_allocator(realloc);
    call.write(END_REALLOC, resized, size);
    resized
}
