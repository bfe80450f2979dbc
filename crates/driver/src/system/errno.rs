//! The C library's `errno`.

use std::ffi::c_int;

#[inline]
pub(crate) fn get() -> c_int {
    // SAFETY: the C library returns a pointer to this thread's own `errno`.
    unsafe { *libc::__errno_location() }
}

#[inline]
pub(crate) fn set(code: c_int) {
    // SAFETY: the C library returns a pointer to this thread's own `errno`.
    unsafe { *libc::__errno_location() = code }
}
