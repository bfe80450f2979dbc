//! The library that `heapquake try` preloads for a warm-up, to learn whose malloc each process uses.
//!
//! Each process appends a record to the file that `HEAPQUAKE_PROBE` names. A record has four fields, which
//! each end with a zero byte: a letter, the process's name, its program, and the library with the next malloc.

#![no_std]

use core::ffi::{CStr, c_char, c_int, c_void};
use core::ptr::{null, null_mut};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicPtr, AtomicU32};

/// The program's calls of malloc come here.
const REACHED: &CStr = c"r";
/// The program defines a malloc of its own.
const OWN_MALLOC: &CStr = c"o";
/// The program has made `MANY_CALLS`, which is more than the libraries of one that allocates elsewhere do.
const BUSY: &CStr = c"b";
/// The program ends, perhaps under another name than it began with.
const ENDING: &CStr = c"e";
const MANY_CALLS: u32 = 1000;

type Malloc = Option<unsafe extern "C" fn(usize) -> *mut c_void>;

#[repr(C)]
struct IoVec(*const u8, usize);

#[link(name = "c")]
unsafe extern "C" {
    fn dlsym(library: *mut c_void, name: *const c_char) -> *mut c_void;
    /// The first of the four words is the library's path.
    fn dladdr(address: *mut c_void, info: *mut [*const c_char; 4]) -> c_int;
    fn getenv(name: *const c_char) -> *const c_char;
    fn open(path: *const c_char, flags: c_int, ...) -> c_int;
    fn writev(file: c_int, pieces: *const IoVec, count: c_int) -> isize;
    fn close(file: c_int) -> c_int;
    fn readlink(path: *const c_char, buffer: *mut u8, len: usize) -> isize;
    fn prctl(option: c_int, ...) -> c_int;
    safe fn __errno_location() -> *mut c_int;
    safe fn abort() -> !;
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    abort()
}

static NEXT_MALLOC: AtomicPtr<c_void> = AtomicPtr::new(null_mut());
static NEXT_LIBRARY: AtomicPtr<c_char> = AtomicPtr::new(null_mut());
static CALLS: AtomicU32 = AtomicU32::new(0);

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = start;

#[used]
#[unsafe(link_section = ".fini_array")]
static DESTRUCTOR: extern "C" fn() = end;

extern "C" fn end() {
    report(ENDING);
}

fn next_malloc() -> *mut c_void {
    const RTLD_NEXT: *mut c_void = usize::MAX as *mut c_void;
    if NEXT_MALLOC.load(Relaxed).is_null() {
        // SAFETY: the name is a C string.
        NEXT_MALLOC.store(unsafe { dlsym(RTLD_NEXT, c"malloc".as_ptr()) }, Relaxed);
    }
    NEXT_MALLOC.load(Relaxed)
}

/// # Safety
/// `function` is null, or a malloc.
unsafe fn call(function: *mut c_void, size: usize) -> *mut c_void {
    // SAFETY: the caller's promise.
    unsafe { core::mem::transmute::<*mut c_void, Malloc>(function).map_or(null_mut(), |malloc| malloc(size)) }
}

extern "C" fn start() {
    // Only the calls from here on count, since other libraries' constructors may have made many already.
    CALLS.store(0, Relaxed);
    let mut info = [null(); 4];
    // SAFETY: the name is a C string, whatever has it is a malloc, and `info` has the size of a `Dl_info`.
    unsafe {
        call(dlsym(null_mut(), c"malloc".as_ptr()), 1);
        dladdr(next_malloc(), &mut info);
    }
    NEXT_LIBRARY.store(info[0].cast_mut(), Relaxed);
    report(if CALLS.load(Relaxed) == 0 { OWN_MALLOC } else { REACHED });
}

#[cold]
fn report(letter: &CStr) {
    const WRITE_AND_APPEND: c_int = 0o2001;
    const PR_GET_NAME: c_int = 16;
    let mut name = [0u8; 17];
    let mut program = [0u8; 1025];
    // SAFETY: each buffer is longer than what is written to it, so it ends with a zero. The library's path
    // is the loader's own copy, which stays because a preloaded library is never closed.
    unsafe {
        let path = getenv(c"HEAPQUAKE_PROBE".as_ptr());
        if path.is_null() {
            return;
        }
        let errno = *__errno_location();
        prctl(PR_GET_NAME, name.as_mut_ptr());
        readlink(c"/proc/self/exe".as_ptr(), program.as_mut_ptr(), program.len() - 1);
        let fields = [letter.as_ptr(), name.as_ptr().cast(), program.as_ptr().cast(), NEXT_LIBRARY.load(Relaxed)];
        let pieces = fields.map(|field| {
            let text = if field.is_null() { c"" } else { CStr::from_ptr(field) };
            IoVec(text.as_ptr().cast(), text.count_bytes() + 1)
        });
        let file = open(path, WRITE_AND_APPEND);
        if file >= 0 {
            writev(file, pieces.as_ptr(), pieces.len() as c_int);
            close(file);
        }
        *__errno_location() = errno;
    }
}

#[unsafe(no_mangle)]
extern "C" fn malloc(size: usize) -> *mut c_void {
    // The count stops soon after `MANY_CALLS`, so that threads do not fight over it.
    if CALLS.load(Relaxed) <= 2 * MANY_CALLS && CALLS.fetch_add(1, Relaxed) == MANY_CALLS {
        report(BUSY);
    }
    // SAFETY: `next_malloc` returns null or a malloc.
    unsafe { call(next_malloc(), size) }
}
