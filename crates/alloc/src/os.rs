//! Memory from the operating system.

use core::ptr::{NonNull, null_mut};

use rustix::io::Errno;
use rustix::mm::{self, Advice, MapFlags, MremapFlags, ProtFlags};

use crate::error::SetupError;

const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

pub(crate) fn page_size() -> usize {
    // SAFETY: `sysconf` has no preconditions, and does not allocate.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

fn refused(errno: Errno) -> SetupError {
    SetupError::Os(errno.raw_os_error())
}

/// Maps `len` zeroed bytes at a multiple of `align`, a power of two.
pub(crate) fn map(len: usize, align: usize, flags: MapFlags) -> Result<NonNull<u8>, SetupError> {
    let page = page_size();
    let too_large = refused(Errno::NOMEM);
    let len = len.checked_next_multiple_of(page).ok_or(too_large)?;
    let spare = align.saturating_sub(page);
    let padded = len.checked_add(spare).ok_or(too_large)?;
    // SAFETY: the system chooses the address, so nothing is replaced.
    let raw = unsafe { mm::mmap_anonymous(null_mut(), padded, READ_WRITE, flags) };
    let raw = NonNull::new(raw.map_err(refused)?.cast::<u8>()).ok_or(too_large)?;
    let lead = raw.addr().get().wrapping_neg() & (align - 1);
    #[cfg(test)]
    crate::model::memory::forget(raw.addr().get()..raw.addr().get() + padded);
    // SAFETY: both trimmed ends are whole pages of the new mapping, which no one else knows of.
    unsafe {
        unmap(raw, lead);
        unmap(raw.add(lead + len), spare - lead);
        Ok(raw.add(lead))
    }
}

/// # Safety
/// The range is a mapping that the caller owns, and its contents are not needed.
pub(crate) unsafe fn map_file_over(
    start: NonNull<u8>,
    len: usize,
    file: std::os::fd::BorrowedFd,
) -> Result<(), SetupError> {
    // SAFETY: the caller's promise.
    unsafe { mm::mmap(start.as_ptr().cast(), len, READ_WRITE, MapFlags::SHARED | MapFlags::FIXED, file, 0) }
        .map(drop)
        .map_err(refused)
}

/// # Safety
/// The range starts on a page of a mapping that the caller owns, and is not used again.
pub(crate) unsafe fn unmap(start: NonNull<u8>, len: usize) {
    if len > 0 {
        // SAFETY: the caller's promise. A failure only leaks address space.
        let _ = unsafe { mm::munmap(start.as_ptr().cast(), len) };
    }
}

/// Gives the whole pages inside a range back to the system. They stay mapped. Returns whether all of
/// the range, if it is private, now reads as zero.
///
/// # Safety
/// The range lies in a mapping that the caller owns, and its contents are not needed.
pub(crate) unsafe fn discard(start: NonNull<u8>, len: usize) -> bool {
    let page = page_size();
    let lead = start.addr().get().wrapping_neg() % page;
    let whole = len.saturating_sub(lead) / page * page;
    // SAFETY: the caller's promise. A failure only leaves the pages resident.
    whole > 0
        && unsafe { mm::madvise(start.add(lead).as_ptr().cast(), whole, Advice::LinuxDontNeed) }.is_ok()
        && whole == len
}

/// Resizes a mapping without copying it: where it lies, or else at a new multiple of `move_to`.
///
/// # Safety
/// The caller owns the mapping, and does not use its old address if this succeeds.
pub(crate) unsafe fn remap(
    start: NonNull<u8>,
    len: usize,
    new_len: usize,
    move_to: Option<usize>,
) -> Option<NonNull<u8>> {
    let old = start.as_ptr().cast();
    // SAFETY: the caller's promise; the target is a mapping made here for the purpose.
    unsafe {
        match mm::mremap(old, len, new_len, MremapFlags::empty()) {
            Ok(_) => return Some(start),
            Err(Errno::NOMEM) => {}
            // As when `madvise` has split the mapping, which then cannot be moved either.
            Err(_) => return None,
        }
        let target = map(new_len, move_to?, MapFlags::PRIVATE).ok()?;
        // A limit on address space counts the growth on top of the target. Such a failure has to
        // be met here, while the target is known to be ours.
        let growth = new_len.saturating_sub(len).max(1);
        let Ok(headroom) = map(growth, 1, MapFlags::PRIVATE) else {
            unmap(target, new_len);
            return None;
        };
        unmap(headroom, growth);
        // A failure may or may not have unmapped the target, which another thread could then map.
        // So it is left alone, at the cost of address space.
        mm::mremap_fixed(old, len, new_len, MremapFlags::MAYMOVE, target.as_ptr().cast()).ok().map(|_| target)
    }
}

/// Asks for transparent huge pages, or forbids them, whatever the system's default is.
pub(crate) fn set_huge_pages(start: NonNull<u8>, len: usize, are_wanted: bool) {
    let advice = if are_wanted { Advice::LinuxHugepage } else { Advice::LinuxNoHugepage };
    // SAFETY: this advice changes no contents, whatever the range.
    _ = unsafe { mm::madvise(start.as_ptr().cast(), len, advice) };
}

/// Makes whole pages read as zero in a forked child. An old kernel ignores it.
pub(crate) fn wipe_on_fork(start: NonNull<u8>, len: usize) {
    // SAFETY: the advice changes no contents in this process, and the one caller's page is valid as zeroes.
    _ = unsafe { mm::madvise(start.as_ptr().cast(), len, Advice::LinuxWipeOnFork) };
}

/// Whether two in five of the pages from `start` are resident, judging by the first few thousand.
/// The range need not be mapped any more.
pub(crate) fn is_densely_used(start: NonNull<u8>, len: usize) -> bool {
    let mut states = [0u8; 2048];
    let pages = (len / page_size()).min(states.len());
    // SAFETY: the kernel writes a byte for each page. The failure of a hint must not show in `errno`.
    let is_known = unsafe {
        let errno = *libc::__errno_location();
        let code = libc::mincore(start.as_ptr().cast(), pages * page_size(), states.as_mut_ptr());
        *libc::__errno_location() = errno;
        code == 0
    };
    is_known && 5 * states.iter().filter(|&&state| state & 1 != 0).count() >= 2 * pages
}

/// A cheap clock that moves every few milliseconds.
pub(crate) fn coarse_millis() -> u64 {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is good for the call.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &mut now) };
    now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
}

/// Makes whole pages resident in one call. A kernel that cannot leaves them to fault one by one.
pub(crate) fn prefault(start: NonNull<u8>, len: usize) {
    // SAFETY: it changes no contents.
    _ = unsafe { mm::madvise(start.as_ptr().cast(), len, Advice::LinuxPopulateWrite) };
}
