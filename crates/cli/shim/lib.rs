//! The library that `heapquake record` preloads: it passes each call on, and logs it.
//!
//! The build script compiles it with `rustc` alone and embeds it, because `cargo install` installs
//! no libraries. So it has no dependencies.

#![no_std]

mod log;
mod ring;

use core::ffi::{CStr, c_char, c_int, c_void};
use core::ptr::null_mut;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr};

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

/// Runs at the first call or as a constructor, whichever comes first. There is one thread then.
extern "C" fn start() {
    static STARTED: AtomicBool = AtomicBool::new(false);
    if !STARTED.swap(true, Relaxed) {
        log::attach();
    }
}

/// Finds the function that the program would have called. It is null while another is looked for,
/// since an older `dlsym` allocates, and gets by if that fails.
#[cold]
fn find(name: &CStr) -> *mut c_void {
    const RTLD_NEXT: *mut c_void = usize::MAX as *mut c_void;
    static FINDING_CALLOC: AtomicBool = AtomicBool::new(false);
    if name == c"calloc" && FINDING_CALLOC.swap(true, Relaxed) {
        return null_mut();
    }
    start();
    // SAFETY: the name is a C string.
    let found = unsafe { dlsym(RTLD_NEXT, name.as_ptr()) };
    FINDING_CALLOC.store(false, Relaxed);
    found
}

/// Calls the next function of that name, or gives `$missing` if there is none.
macro_rules! next {
    ($name:literal($($argument:ident: $type:ty),*) -> $returns:ty, $missing:expr) => {{
        static NEXT: AtomicPtr<c_void> = AtomicPtr::new(null_mut());
        let mut function = NEXT.load(Acquire);
        if function.is_null() {
            function = find($name);
            NEXT.store(function, Release);
        }
        type Function = Option<unsafe extern "C" fn($($type),*) -> $returns>;
        // SAFETY: that is the function's type, and the arguments are the program's own.
        unsafe { core::mem::transmute::<*mut c_void, Function>(function).map_or($missing, |function| function($($argument),*)) }
    }};
}

#[inline]
fn logged(kind: u32, block: Block, size: usize) -> Block {
    log::write(kind, block, size);
    block
}

fn aligned(align: usize) -> u32 {
    ALIGNED + align.checked_next_power_of_two().unwrap_or(0).trailing_zeros()
}

#[unsafe(no_mangle)]
extern "C" fn malloc(size: usize) -> Block {
    logged(MALLOC, next!(c"malloc"(size: usize) -> Block, null_mut()), size)
}

#[unsafe(no_mangle)]
extern "C" fn calloc(count: usize, size: usize) -> Block {
    logged(CALLOC, next!(c"calloc"(count: usize, size: usize) -> Block, null_mut()), count.saturating_mul(size))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free(block: Block) {
    if !block.is_null() {
        log::write(FREE, block, 0);
        next!(c"free"(block: Block) -> (), ());
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_sized(block: Block, _size: usize) {
    // SAFETY: the program's promise.
    unsafe { free(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_aligned_sized(block: Block, _align: usize, _size: usize) {
    // SAFETY: the program's promise.
    unsafe { free(block) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn realloc(block: Block, size: usize) -> Block {
    log::write(BEGIN_REALLOC, block, 0);
    logged(END_REALLOC, next!(c"realloc"(block: Block, size: usize) -> Block, null_mut()), size)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn reallocarray(block: Block, count: usize, size: usize) -> Block {
    // SAFETY: the program's promise. A product that overflows becomes a size that fails.
    unsafe { realloc(block, count.saturating_mul(size)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(result: *mut Block, align: usize, size: usize) -> c_int {
    const ENOMEM: c_int = 12;
    let code = next!(c"posix_memalign"(result: *mut Block, align: usize, size: usize) -> c_int, ENOMEM);
    // SAFETY: a success has written the block there.
    log::write(aligned(align), if code == 0 { unsafe { *result } } else { null_mut() }, size);
    code
}

#[unsafe(no_mangle)]
extern "C" fn aligned_alloc(align: usize, size: usize) -> Block {
    logged(aligned(align), next!(c"aligned_alloc"(align: usize, size: usize) -> Block, null_mut()), size)
}

#[unsafe(no_mangle)]
extern "C" fn memalign(align: usize, size: usize) -> Block {
    logged(aligned(align), next!(c"memalign"(align: usize, size: usize) -> Block, null_mut()), size)
}

#[unsafe(no_mangle)]
extern "C" fn valloc(size: usize) -> Block {
    logged(aligned(getpagesize() as usize), next!(c"valloc"(size: usize) -> Block, null_mut()), size)
}

#[unsafe(no_mangle)]
extern "C" fn pvalloc(size: usize) -> Block {
    let page = getpagesize() as usize;
    logged(
        aligned(page),
        next!(c"pvalloc"(size: usize) -> Block, null_mut()),
        size.saturating_add(page - 1) & !(page - 1),
    )
}
