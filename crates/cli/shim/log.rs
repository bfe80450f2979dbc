//! Finding the ring, and writing to it.

use core::ffi::{c_char, c_int, c_void};
use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU32};

use crate::ring::{CELLS, Cell, EXIT, Ring, VARIABLE};

// These numbers are the same on x86-64 and AArch64.
const O_RDWR: c_int = 2;
const SEEK_END: c_int = 2;
const READ_WRITE: c_int = 3;
const MAP_SHARED: c_int = 1;
const MAP_PRIVATE_ANONYMOUS: c_int = 0x22;
const MADV_WIPEONFORK: c_int = 18;

/// For how many naps of a millisecond a full ring waits for one empty cell.
const PATIENCE: u32 = 5000;

unsafe extern "C" {
    fn getenv(name: *const c_char) -> *const c_char;
    fn open(path: *const c_char, flags: c_int, ...) -> c_int;
    fn lseek(file: c_int, offset: isize, from: c_int) -> isize;
    fn close(file: c_int) -> c_int;
    fn mmap(at: *mut c_void, len: usize, access: c_int, flags: c_int, file: c_int, offset: isize) -> *mut c_void;
    fn madvise(at: *mut c_void, len: usize, advice: c_int) -> c_int;
    safe fn getpid() -> u32;
    safe fn getppid() -> u32;
    safe fn sched_yield() -> c_int;
    safe fn usleep(microseconds: u32) -> c_int;
    safe fn kill(process: u32, signal: c_int) -> c_int;
    safe fn __errno_location() -> *mut c_int;
    safe fn pthread_self() -> usize;
    fn pthread_getcpuclockid(thread: usize, clock: *mut c_int) -> c_int;
    fn pthread_key_create(key: *mut u32, destructor: extern "C" fn(*mut c_void)) -> c_int;
    fn pthread_getspecific(key: u32) -> *mut c_void;
    fn pthread_setspecific(key: u32, value: *const c_void) -> c_int;
}

/// Leads to a word that leads to the ring. That word reads as null in a forked child, however it was
/// forked, so a child records nothing.
static RING: AtomicPtr<AtomicPtr<Ring>> = AtomicPtr::new(null_mut());
static EXIT_KEY: AtomicU32 = AtomicU32::new(0);

fn set_errno(code: c_int) -> c_int {
    // SAFETY: it points at this thread's `errno`.
    unsafe { __errno_location().replace(code) }
}

/// Starts recording, if this is the process that the recorder started.
pub(crate) fn attach() {
    let errno = set_errno(0);
    // SAFETY: the file has a ring's size, any bytes are a valid ring, and each result is checked.
    unsafe {
        let path = getenv(VARIABLE.as_ptr());
        let file = if path.is_null() { -1 } else { open(path, O_RDWR) };
        if file >= 0 && lseek(file, 0, SEEK_END) != size_of::<Ring>() as isize {
            // The recorder has gone, and its process id has been used again.
            close(file);
        } else if file >= 0 {
            let ring = mmap(null_mut(), size_of::<Ring>(), READ_WRITE, MAP_SHARED, file, 0);
            let word = mmap(null_mut(), 4096, READ_WRITE, MAP_PRIVATE_ANONYMOUS, -1, 0);
            close(file);
            let mut key = 0;
            let ready = ring as isize != -1 && madvise(word, 4096, MADV_WIPEONFORK) == 0;
            if ready && claim(&*ring.cast()) && pthread_key_create(&mut key, at_thread_exit) == 0 {
                EXIT_KEY.store(key, Relaxed);
                word.cast::<*mut c_void>().write(ring);
                RING.store(word.cast(), Release);
            }
        }
    }
    set_errno(errno);
}

fn claim(ring: &Ring) -> bool {
    let recorded = ring.recorded.load(Relaxed);
    let ours = recorded == getpid() || (recorded == 0 && getppid() == ring.recorder.load(Relaxed));
    if ours {
        ring.recorded.store(getpid(), Relaxed);
        ring.has_left.store(0, Relaxed);
        ring.is_abandoned.store(0, Relaxed);
        ring.first_ticket.store(ring.tickets.0.load(Relaxed), Release);
    } else {
        ring.children.fetch_add(1, Relaxed);
    }
    ours
}

extern "C" fn at_thread_exit(_: *mut c_void) {
    write(EXIT, null_mut(), 0);
}

/// The kernel's id for this thread, with no system call and no thread-local storage of our own.
fn thread_id() -> u32 {
    let mut clock = 0;
    // SAFETY: the thread is this one. Its clock's id is made from its own.
    unsafe { pthread_getcpuclockid(pthread_self(), &mut clock) };
    !(clock >> 3) as u32
}

/// The key cannot serve to remember the id: a value that is set after a thread's destructors have
/// run is still there for the next thread on that stack.
#[inline]
fn have_exit_logged() {
    let key = EXIT_KEY.load(Relaxed);
    // SAFETY: the key was created. Being among the first, it needs no allocation.
    unsafe {
        if pthread_getspecific(key).is_null() {
            pthread_setspecific(key, core::ptr::dangling());
        }
    }
}

/// Drawing a ticket waits for all earlier stores, so a cell should be ours before it is written.
#[inline]
fn prepare_to_write(_cell: &Cell) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch changes nothing, and cannot fault.
    unsafe {
        core::arch::asm!("prefetchw [{}]", in(reg) _cell, options(nostack, readonly, preserves_flags));
    }
}

#[inline]
fn ring() -> Option<&'static Ring> {
    // SAFETY: both pointers are null, or lead to mappings that are never unmapped.
    unsafe { RING.load(Acquire).as_ref().and_then(|word| word.load(Relaxed).as_ref()) }
}

/// Runs `exec`, which returns only if it fails.
pub(crate) fn leaving(exec: impl FnOnce() -> c_int) -> c_int {
    // A child of `vfork` sees the ring too.
    let ours = ring().filter(|ring| ring.recorded.load(Relaxed) == getpid());
    ours.inspect(|ring| ring.has_left.store(1, Relaxed));
    let code = exec();
    ours.inspect(|ring| ring.has_left.store(0, Relaxed));
    code
}

fn recorder_has_gone(ring: &Ring) -> bool {
    let recorder = ring.recorder.load(Relaxed);
    // A child of `vfork` has another parent.
    if getpid() == ring.recorded.load(Relaxed) { getppid() != recorder } else { kill(recorder, 0) != 0 }
}

/// Returns false if the cell will never be read, so that the program must go on unrecorded.
#[cold]
fn wait_for_cell(ring: &Ring, ticket: u64) -> bool {
    let errno = set_errno(0);
    // Naps are counted in place of time, which goes on while the program is stopped.
    let (mut last_read, mut naps) = (0, 0);
    let is_free = loop {
        let read = ring.read.0.load(Acquire);
        if ticket < read + CELLS || naps == PATIENCE || recorder_has_gone(ring) {
            break ticket < read + CELLS;
        }
        // A call that a signal handler never returned to leaves its cell empty for good.
        if read == last_read && ring.cells.0[(read % CELLS) as usize].stamp.load(Relaxed) <= read {
            naps += 1;
            usleep(1000);
        } else {
            (last_read, naps) = (read, 0);
            sched_yield();
        }
    };
    set_errno(errno);
    is_free
}

#[inline]
pub(crate) fn write(kind: u32, address: *mut c_void, size: usize) {
    let Some(ring) = ring() else { return };
    if kind != EXIT {
        have_exit_logged();
    }
    // If one call happens before another, its ticket is the lower. Whoever sees a ticket also sees
    // the `first_ticket` of the program that drew it.
    let (thread, ticket) = (thread_id(), ring.tickets.0.fetch_add(1, Release));
    if ticket >= ring.read.0.load(Acquire) + CELLS && !wait_for_cell(ring, ticket) {
        ring.is_abandoned.store(1, Relaxed);
        return RING.store(null_mut(), Relaxed);
    }
    prepare_to_write(&ring.cells.0[((ticket + 16) % CELLS) as usize]);
    let cell = &ring.cells.0[(ticket % CELLS) as usize];
    cell.kind.store(kind, Relaxed);
    cell.thread.store(thread, Relaxed);
    cell.address.store(address as u64, Relaxed);
    cell.size.store(size as u64, Relaxed);
    cell.stamp.store(ticket + 1, Release);
}
