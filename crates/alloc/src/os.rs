//! Memory from the operating system.

use core::ptr::{NonNull, null_mut};

use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::error::SetupError;

const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

pub(crate) fn page_size() -> usize {
    // SAFETY: `sysconf` has no preconditions, and does not allocate.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

fn refused(errno: rustix::io::Errno) -> SetupError {
    SetupError::Os(errno.raw_os_error())
}

/// Maps `len` zeroed bytes at a multiple of `align`, a power of two.
pub(crate) fn map(len: usize, align: usize, flags: MapFlags) -> Result<NonNull<u8>, SetupError> {
    let page = page_size();
    let too_large = refused(rustix::io::Errno::NOMEM);
    let len = len.checked_next_multiple_of(page).ok_or(too_large)?;
    let spare = align.saturating_sub(page);
    let padded = len.checked_add(spare).ok_or(too_large)?;
    // SAFETY: the system chooses the address, so nothing is replaced.
    let raw = unsafe { mm::mmap_anonymous(null_mut(), padded, READ_WRITE, flags) };
    let raw = NonNull::new(raw.map_err(refused)?.cast::<u8>()).ok_or(too_large)?;
    let lead = raw.addr().get().wrapping_neg() & (align - 1);
    // SAFETY: both trimmed ends are whole pages of the new mapping, which no one else knows of.
    unsafe {
        unmap(raw, lead);
        unmap(raw.add(lead + len), spare - lead);
        Ok(raw.add(lead))
    }
}

/// # Safety
/// The range starts on a page of a mapping that the caller owns, and is not used again.
pub(crate) unsafe fn unmap(start: NonNull<u8>, len: usize) {
    if len > 0 {
        // SAFETY: the caller's promise. A failure only leaks address space.
        let _ = unsafe { mm::munmap(start.as_ptr().cast(), len) };
    }
}

/// Gives the whole pages inside a range back to the system. They stay mapped.
///
/// # Safety
/// The range lies in a mapping that the caller owns, and its contents are not needed.
pub(crate) unsafe fn discard(start: NonNull<u8>, len: usize) {
    let page = page_size();
    let lead = start.addr().get().wrapping_neg() % page;
    let whole = len.saturating_sub(lead) / page * page;
    if whole > 0 {
        // SAFETY: the caller's promise. A failure only leaves the pages resident.
        let _ = unsafe { mm::madvise(start.add(lead).as_ptr().cast(), whole, Advice::LinuxDontNeed) };
    }
}
