//! Plain memory that passes from thread to thread. In a loom model each access is checked for a
//! race, and outside the tests these are the ordinary operations.

#[cfg(not(test))]
pub(crate) use core::cell::Cell;

#[cfg(test)]
pub(crate) use crate::model::memory::Cell;

/// # Safety
/// As for [`core::ptr::read_unaligned`].
#[inline(always)]
pub(crate) unsafe fn read<T>(place: *const T) -> T {
    #[cfg(test)]
    crate::model::memory::note_read(place.addr());
    // SAFETY: the caller's promise.
    unsafe { place.read_unaligned() }
}

/// # Safety
/// As for [`core::ptr::write_unaligned`].
#[inline(always)]
pub(crate) unsafe fn write<T>(place: *mut T, value: T) {
    #[cfg(test)]
    crate::model::memory::note_write(place.addr());
    // SAFETY: the caller's promise.
    unsafe { place.write_unaligned(value) }
}
