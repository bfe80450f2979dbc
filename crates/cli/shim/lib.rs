//! The library that `heapquake record` preloads: it passes each call on, and logs it.
//!
//! The build script compiles it with `rustc` alone and embeds it, because `cargo install` installs
//! no libraries. So it has no dependencies.

#![no_std]

mod attach;
mod c;
mod log;
mod push;
mod queue;
mod ring;

use core::ffi::{CStr, c_char, c_int, c_void};
use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr};

use log::Call;
use ring::{ALIGNED, BEGIN_REALLOC, CALLOC, END_REALLOC, FREE, MALLOC};

type Block = *mut c_void;

#[link(name = "c")]
unsafe extern "C" {
    fn dlsym(library: *mut c_void, name: *const c_char) -> *mut c_void;
    safe fn getpagesize() -> c_int;
    safe fn abort() -> !;
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    abort()
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = start;

/// The functions that calls are passed on to. `free` is first, since finding one may need it.
#[derive(Clone, Copy)]
enum Next {
    Free,
    Malloc,
    Calloc,
    Realloc,
    PosixMemalign,
    AlignedAlloc,
    Memalign,
    Valloc,
    Pvalloc,
    Execve,
    Execv,
    Execvp,
    Execvpe,
    Fexecve,
}

const NAMES: [&CStr; 14] = [
    c"free",
    c"malloc",
    c"calloc",
    c"realloc",
    c"posix_memalign",
    c"aligned_alloc",
    c"memalign",
    c"valloc",
    c"pvalloc",
    c"execve",
    c"execv",
    c"execvp",
    c"execvpe",
    c"fexecve",
];
static FUNCTIONS: [AtomicPtr<c_void>; NAMES.len()] = [const { AtomicPtr::new(null_mut()) }; NAMES.len()];
static STARTED: AtomicBool = AtomicBool::new(false);

/// Runs at the first call or as a constructor, whichever comes first. There is one thread then.
///
/// All functions are found now, because a later `dlsym` would clear the program's `dlerror`, and
/// free its text. A call that `dlsym` makes meanwhile fails, which it gets by with.
#[cold]
extern "C" fn start() {
    const RTLD_NEXT: *mut c_void = usize::MAX as *mut c_void;
    if !STARTED.swap(true, Relaxed) {
        for (name, function) in NAMES.iter().zip(&FUNCTIONS) {
            // SAFETY: the name is a C string.
            function.store(unsafe { dlsym(RTLD_NEXT, name.as_ptr()) }, Release);
        }
        attach::attach();
    }
}

/// Calls the function that the program would have called, or gives `$missing` if there is none.
macro_rules! next {
    ($name:ident($($argument:ident: $type:ty),*) -> $returns:ty, $missing:expr) => {{
        let slot = &FUNCTIONS[Next::$name as usize];
        if slot.load(Acquire).is_null() {
            start();
        }
        type Function = Option<unsafe extern "C" fn($($type),*) -> $returns>;
        // SAFETY: that is the function's type, and the arguments are the program's own.
        unsafe {
            match core::mem::transmute::<*mut c_void, Function>(slot.load(Acquire)) {
                Some(function) => function($($argument),*),
                None => $missing,
            }
        }
    }};
}

#[inline]
fn begin_call() -> Call {
    if !STARTED.load(Relaxed) {
        start();
    }
    Call::begin()
}

#[inline]
fn logged(kind: u32, size: usize, allocate: impl FnOnce() -> Block) -> Block {
    let call = begin_call();
    let block = call.in_the_allocator(allocate);
    call.write(kind, block, size);
    call.end();
    block
}

fn aligned(align: usize) -> u32 {
    ALIGNED + align.checked_next_power_of_two().unwrap_or(0).trailing_zeros()
}

#[unsafe(no_mangle)]
extern "C" fn malloc(size: usize) -> Block {
    logged(MALLOC, size, || next!(Malloc(size: usize) -> Block, null_mut()))
}

#[unsafe(no_mangle)]
extern "C" fn calloc(count: usize, size: usize) -> Block {
    logged(CALLOC, count.saturating_mul(size), || next!(Calloc(count: usize, size: usize) -> Block, null_mut()))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free(block: Block) {
    if !block.is_null() {
        let call = begin_call();
        call.write(FREE, block, 0);
        call.in_the_allocator(|| next!(Free(block: Block) -> (), ()));
        call.end();
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_sized(block: Block, _size: usize) {
    // SAFETY: the program passes a C string, as `exec` requires.
    unsafe { free(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_aligned_sized(block: Block, _align: usize, _size: usize) {
    // SAFETY: the program passes a C string, as `exec` requires.
    unsafe { free(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn realloc(block: Block, size: usize) -> Block {
    let call = begin_call();
    call.write(BEGIN_REALLOC, block, 0);
    let resized = call.in_the_allocator(|| next!(Realloc(block: Block, size: usize) -> Block, null_mut()));
    call.write(END_REALLOC, resized, size);
    call.end();
    resized
}

#[unsafe(no_mangle)]
unsafe extern "C" fn reallocarray(block: Block, count: usize, size: usize) -> Block {
    // SAFETY: the program passes a C string, as `exec` requires. A product that overflows becomes a size that
    // fails.
    unsafe { realloc(block, count.saturating_mul(size)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(result: *mut Block, align: usize, size: usize) -> c_int {
    const ENOMEM: c_int = 12;
    let mut code = 0;
    logged(aligned(align), size, || {
        code = next!(PosixMemalign(result: *mut Block, align: usize, size: usize) -> c_int, ENOMEM);
        // SAFETY: a success has written the block there.
        if code == 0 { unsafe { *result } } else { null_mut() }
    });
    code
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(align: usize, size: usize) -> Block {
    logged(aligned(align), size, || next!(AlignedAlloc(align: usize, size: usize) -> Block, null_mut()))
}

#[unsafe(no_mangle)]
extern "C" fn memalign(align: usize, size: usize) -> Block {
    logged(aligned(align), size, || next!(Memalign(align: usize, size: usize) -> Block, null_mut()))
}

#[unsafe(no_mangle)]
extern "C" fn valloc(size: usize) -> Block {
    logged(aligned(getpagesize() as usize), size, || next!(Valloc(size: usize) -> Block, null_mut()))
}

#[unsafe(no_mangle)]
extern "C" fn pvalloc(size: usize) -> Block {
    let page = getpagesize() as usize;
    logged(
        aligned(page),
        size.saturating_add(page - 1) & !(page - 1),
        || next!(Pvalloc(size: usize) -> Block, null_mut()),
    )
}

type Words = *const *const c_char;

#[unsafe(no_mangle)]
unsafe extern "C" fn execve(path: *const c_char, words: Words, environment: Words) -> c_int {
    let exec = || next!(Execve(path: *const c_char, words: Words, environment: Words) -> c_int, -1);
    // SAFETY: the program passes a C string, as `exec` requires.
    unsafe { log::around_exec(path, exec) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execv(path: *const c_char, words: Words) -> c_int {
    let exec = || next!(Execv(path: *const c_char, words: Words) -> c_int, -1);
    // SAFETY: the program passes a C string, as `exec` requires.
    unsafe { log::around_exec(path, exec) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execvp(name: *const c_char, words: Words) -> c_int {
    let exec = || next!(Execvp(name: *const c_char, words: Words) -> c_int, -1);
    // SAFETY: the program passes a C string, as `exec` requires.
    unsafe { log::around_exec(name, exec) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn execvpe(name: *const c_char, words: Words, environment: Words) -> c_int {
    let exec = || next!(Execvpe(name: *const c_char, words: Words, environment: Words) -> c_int, -1);
    // SAFETY: the program passes a C string, as `exec` requires.
    unsafe { log::around_exec(name, exec) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fexecve(file: c_int, words: Words, environment: Words) -> c_int {
    let exec = || next!(Fexecve(file: c_int, words: Words, environment: Words) -> c_int, -1);
    // SAFETY: a null program is allowed.
    unsafe { log::around_exec(core::ptr::null(), exec) }
}
