//! The parts of the C library that the shim uses.

use core::ffi::{c_char, c_int, c_void};

pub(crate) type Block = *mut c_void;

// These numbers are the same on x86-64 and AArch64.
pub(crate) const O_RDWR: c_int = 2;
pub(crate) const SEEK_END: c_int = 2;
pub(crate) const READ_WRITE: c_int = 3;
pub(crate) const MAP_SHARED: c_int = 1;
pub(crate) const MAP_PRIVATE_ANONYMOUS: c_int = 0x22;
pub(crate) const MADV_WIPEONFORK: c_int = 18;
pub(crate) const PR_GET_NAME: c_int = 16;
pub(crate) const RTLD_NEXT: *mut c_void = usize::MAX as *mut c_void;
pub(crate) const RTLD_LAZY_NOLOAD: c_int = 5;
const ESRCH: c_int = 3;
const CLOCK_MONOTONIC: c_int = 1;
const CLOCK_THREAD_CPUTIME_ID: c_int = 3;

#[link(name = "c")]
unsafe extern "C" {
    pub(crate) fn dlopen(file: *const c_char, flags: c_int) -> *mut c_void;
    pub(crate) fn dlsym(library: *mut c_void, name: *const c_char) -> *mut c_void;
    /// The first of the four words is the library's path.
    pub(crate) fn dladdr(address: *mut c_void, info: *mut [*const c_char; 4]) -> c_int;
    pub(crate) fn dlerror() -> *const c_char;
    // These three are the shim's own, unless the program defines them.
    pub(crate) safe fn malloc(size: usize) -> Block;
    pub(crate) safe fn aligned_alloc(align: usize, size: usize) -> Block;
    pub(crate) fn free(block: Block);
    pub(crate) safe fn getpagesize() -> c_int;
    pub(crate) safe fn abort() -> !;
    safe fn clock_gettime(clock: c_int, seconds_and_nanos: &mut [i64; 2]) -> c_int;
    pub(crate) fn getenv(name: *const c_char) -> *const c_char;
    pub(crate) fn open(path: *const c_char, flags: c_int, ...) -> c_int;
    pub(crate) fn lseek(file: c_int, offset: isize, from: c_int) -> isize;
    pub(crate) fn close(file: c_int) -> c_int;
    pub(crate) fn mmap(
        at: *mut c_void,
        len: usize,
        access: c_int,
        flags: c_int,
        file: c_int,
        offset: isize,
    ) -> *mut c_void;
    pub(crate) fn madvise(at: *mut c_void, len: usize, advice: c_int) -> c_int;
    pub(crate) fn prctl(option: c_int, ...) -> c_int;
    pub(crate) fn snprintf(buffer: *mut c_char, len: usize, format: *const c_char, ...) -> c_int;
    pub(crate) safe fn getpid() -> u32;
    pub(crate) safe fn getppid() -> u32;
    pub(crate) safe fn sched_yield() -> c_int;
    pub(crate) safe fn usleep(microseconds: u32) -> c_int;
    safe fn kill(process: u32, signal: c_int) -> c_int;
    safe fn __errno_location() -> *mut c_int;
    pub(crate) safe fn pthread_self() -> usize;
    pub(crate) fn pthread_getcpuclockid(thread: usize, clock: *mut c_int) -> c_int;
    pub(crate) fn pthread_key_create(key: *mut u32, destructor: Option<extern "C" fn(*mut c_void)>) -> c_int;
    pub(crate) fn pthread_getspecific(key: u32) -> *mut c_void;
    pub(crate) fn pthread_setspecific(key: u32, value: *const c_void) -> c_int;
}

#[inline]
fn nanos(clock: c_int) -> i64 {
    let mut time = [0; 2];
    clock_gettime(clock, &mut time);
    time[0] * 1_000_000_000 + time[1]
}

#[inline]
pub(crate) fn monotonic_nanos() -> i64 {
    nanos(CLOCK_MONOTONIC)
}

/// The time for which this thread has run. Reading it takes a system call, which leaves `errno` alone.
pub(crate) fn thread_cpu_nanos() -> i64 {
    let errno = set_errno(0);
    let time = nanos(CLOCK_THREAD_CPUTIME_ID);
    set_errno(errno);
    time
}

/// Sets `errno`, and returns its earlier value.
pub(crate) fn set_errno(code: c_int) -> c_int {
    // SAFETY: the C library returns the address of this thread's `errno`.
    unsafe { __errno_location().replace(code) }
}

/// Whether no process has this id any more. Asking changes `errno`.
pub(crate) fn has_gone(process: u32) -> bool {
    kill(process, 0) != 0 && set_errno(0) == ESRCH
}
