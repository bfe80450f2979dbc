//! Who is alive, as the kernel knows it. A participant locks the byte of the file whose number is
//! its slot's. Such a lock belongs to the open file, ends with the last process that has it, and
//! is neither copied with the file nor kept across a reboot.

use core::ops::RangeInclusive;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// No participant has this slot. Its byte is held while a process joins, so that they join in turn.
const DOOR: u16 = 0;

fn request(
    file: &File,
    command: libc::c_int,
    kind: libc::c_int,
    slots: RangeInclusive<u16>,
) -> io::Result<libc::c_int> {
    // SAFETY: zeroes are a valid `flock`, and the pointer is good for the call.
    unsafe {
        let mut lock: libc::flock = core::mem::zeroed();
        (lock.l_type, lock.l_start, lock.l_len) =
            (kind as libc::c_short, (*slots.start()).into(), slots.len() as libc::off_t);
        while libc::fcntl(file.as_raw_fd(), command, &mut lock) != 0 {
            let error = io::Error::last_os_error();
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        Ok(lock.l_type.into())
    }
}

/// Runs `join` while no other process is joining.
pub(super) fn at_the_door<R>(file: &File, join: impl FnOnce() -> R) -> io::Result<R> {
    request(file, libc::F_OFD_SETLKW, libc::F_WRLCK, DOOR..=DOOR)?;
    let joined = join();
    request(file, libc::F_OFD_SETLK, libc::F_UNLCK, DOOR..=DOOR).map(|_| joined)
}

/// Whether `slot` was free, and is now this file's.
pub(super) fn take(file: &File, slot: u16) -> bool {
    request(file, libc::F_OFD_SETLK, libc::F_WRLCK, slot..=slot).is_ok()
}

pub(super) fn release(file: &File, slot: u16) {
    _ = request(file, libc::F_OFD_SETLK, libc::F_UNLCK, slot..=slot);
}

/// Whether another open file has any of `slots`. In doubt, it has.
pub(super) fn is_taken(file: &File, slots: RangeInclusive<u16>) -> bool {
    !matches!(request(file, libc::F_OFD_GETLK, libc::F_WRLCK, slots), Ok(libc::F_UNLCK))
}
