//! What stands for `waits.rs` on a processor for which there is none. Nothing calls it there.

use std::ffi::{c_long, c_void};

pub(super) const CALLS_THAT_NEED_THEIR_CONTEXT: [c_long; 0] = [];
pub(crate) const LONGEST_SPIN_LOOP: usize = 0;

pub(super) unsafe fn system_call(_: *mut c_void) -> [c_long; 7] {
    [0; 7]
}

pub(super) unsafe fn finish_system_call(_: *mut c_void, _: c_long) {}

pub(super) unsafe fn repeat_system_call(_: *mut c_void) {}

pub(crate) fn is_a_spin_loop(_: &[u8; 2 * LONGEST_SPIN_LOOP]) -> bool {
    false
}
