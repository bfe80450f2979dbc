//! Memory from the system.

use std::ptr::{self, NonNull};

fn page_size() -> usize {
    // SAFETY: `sysconf` has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Maps `size` zeroed bytes at a multiple of `align`, which is a power of two.
pub fn map(size: usize, align: usize) -> Option<NonNull<u8>> {
    let size = size.checked_next_multiple_of(page_size())?;
    let slack = align.saturating_sub(page_size());
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: a new anonymous mapping at an address that the system picks replaces nothing.
    let base = unsafe { libc::mmap(ptr::null_mut(), size.checked_add(slack)?, access, kind, -1, 0) };
    if base == libc::MAP_FAILED {
        return None;
    }
    let base = base.cast::<u8>();
    let before = base.addr().next_multiple_of(align) - base.addr();
    // SAFETY: both ends are whole pages of the new mapping, outside the part that is returned.
    unsafe {
        unmap(base, before);
        unmap(base.add(before + size), slack - before);
        NonNull::new(base.add(before))
    }
}

/// Moves a value to a mapping of its own that is never unmapped.
pub fn leak<T>(value: T) -> Option<&'static T> {
    let place = map(size_of::<T>(), align_of::<T>())?.cast::<T>();
    // SAFETY: the mapping is new, fits a `T` and lasts for ever.
    unsafe {
        place.write(value);
        Some(place.as_ref())
    }
}

/// Unmaps the pages that hold `size` bytes from `start`.
///
/// # Safety
///
/// The pages must come from `map` and must not be used again.
pub unsafe fn unmap(start: *mut u8, size: usize) {
    if size > 0 {
        // SAFETY: the caller gives the pages up.
        unsafe { libc::munmap(start.cast(), size) };
    }
}
