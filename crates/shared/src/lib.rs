//! The C interface of [`heapquake_alloc::SharedHeap`].
//!
//! include/heapquake_shared.h documents each function. Their one safety condition is that the
//! caller keeps to it: pointers are null or valid, and a block is live or a mistake that is refused.

mod blocks;
mod hand_off;
mod holders;
mod opening;
mod status;
