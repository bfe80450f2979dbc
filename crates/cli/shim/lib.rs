//! The library that `heapquake record` preloads: it passes each call on, and logs it.
//!
//! The build script compiles it with `rustc` alone and embeds it, because `cargo install` installs
//! no libraries. So it has no dependencies.

#![no_std]

mod attach;
mod c;
mod calls;
mod log;
mod nesting;
mod next;
mod operators;
mod push;
mod queue;
mod ring;
mod timing;

use core::ffi::{c_char, c_int};
use core::ptr::null_mut;

use c::{Block, abort, getpagesize};
use calls::{aligned, logged, logged_free, logged_realloc};
use next::Next;
use ring::{CALLOC, MALLOC};

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    abort()
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = next::start;

/// Calls the function that the program would have called, or gives `$missing` if there is none.
macro_rules! next {
    ($name:ident($($argument:ident: $type:ty),*) -> $returns:ty, $missing:expr) => {{
        type Function = Option<unsafe extern "C" fn($($type),*) -> $returns>;
        // SAFETY: that is the function's type, and the arguments are the program's own.
        unsafe {
            match core::mem::transmute::<Block, Function>(next::function(Next::$name)) {
                Some(function) => function($($argument),*),
                None => $missing,
            }
        }
    }};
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
    logged_free(block, || next!(Free(block: Block) -> (), ()));
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_sized(block: Block, _size: usize) {
    // SAFETY: the program passes a block that `free` takes too.
    unsafe { free(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_aligned_sized(block: Block, _align: usize, _size: usize) {
    // SAFETY: the program passes a block that `free` takes too.
    unsafe { free(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn realloc(block: Block, size: usize) -> Block {
    logged_realloc(block, size, || next!(Realloc(block: Block, size: usize) -> Block, null_mut()))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn reallocarray(block: Block, count: usize, size: usize) -> Block {
    // SAFETY: the program passes a block that `realloc` takes too. A product that overflows becomes a size that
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
