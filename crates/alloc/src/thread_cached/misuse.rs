//! Stopping a program that frees what it must not.

use crate::error::abort_with;

#[cold]
#[inline(never)]
pub(super) extern "C" fn double_free() -> ! {
    abort_with("double free: this block has been freed already")
}

#[cold]
#[inline(never)]
pub(super) extern "C" fn invalid_pointer() -> ! {
    abort_with("invalid pointer or double free: no live block of this heap starts at that address")
}
