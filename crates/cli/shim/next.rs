//! Finding the functions that the program would have called.

use core::ffi::{CStr, c_void};
use core::ptr::{null, null_mut};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicPtr};

use crate::c::{RTLD_LAZY_NOLOAD, RTLD_NEXT, dladdr, dlerror, dlopen, dlsym};
use crate::{attach, nesting};

const CPP_RUNTIMES: [&CStr; 3] = [c"libstdc++.so.6", c"libc++.so.1", c"libc++abi.so.1"];

/// The functions that calls are passed on to. `free` is first, since finding one may need it.
#[derive(Clone, Copy)]
pub(crate) enum Next {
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
/// C++'s `new` and `delete` in all their forms, under their mangled names.
pub(crate) const OPERATOR_NAMES: [&CStr; 20] = [
    c"_Znwm",
    c"_ZnwmRKSt9nothrow_t",
    c"_ZnwmSt11align_val_t",
    c"_ZnwmSt11align_val_tRKSt9nothrow_t",
    c"_Znam",
    c"_ZnamRKSt9nothrow_t",
    c"_ZnamSt11align_val_t",
    c"_ZnamSt11align_val_tRKSt9nothrow_t",
    c"_ZdlPv",
    c"_ZdlPvm",
    c"_ZdlPvSt11align_val_t",
    c"_ZdlPvmSt11align_val_t",
    c"_ZdlPvRKSt9nothrow_t",
    c"_ZdlPvSt11align_val_tRKSt9nothrow_t",
    c"_ZdaPv",
    c"_ZdaPvm",
    c"_ZdaPvSt11align_val_t",
    c"_ZdaPvmSt11align_val_t",
    c"_ZdaPvRKSt9nothrow_t",
    c"_ZdaPvSt11align_val_tRKSt9nothrow_t",
];
static OPERATORS: [AtomicPtr<c_void>; OPERATOR_NAMES.len()] =
    [const { AtomicPtr::new(null_mut()) }; OPERATOR_NAMES.len()];
static STARTED: AtomicBool = AtomicBool::new(false);

/// Runs at the first call or as a constructor, whichever comes first. There is one thread then.
///
/// All functions are found now, because a later `dlsym` would clear the program's `dlerror`, and
/// free its text. A call that `dlsym` makes meanwhile fails, which it gets by with.
#[cold]
pub(crate) extern "C" fn start() {
    if !STARTED.swap(true, Relaxed) {
        for (name, function) in NAMES.iter().zip(&FUNCTIONS) {
            // SAFETY: the name is a C string.
            function.store(unsafe { dlsym(RTLD_NEXT, name.as_ptr()) }, Release);
        }
        find_operators();
        attach::attach(crate::log::watch_thread_exits);
    }
}

/// The operators of a C++ runtime call malloc, where they are logged. Those of an allocator need not, so they are
/// logged themselves.
fn find_operators() {
    let mut library = [null(); 4];
    // SAFETY: the names are C strings, `library` has the size of a `Dl_info`, and its first word is a path.
    unsafe {
        for (name, operator) in OPERATOR_NAMES.iter().zip(&OPERATORS) {
            operator.store(dlsym(RTLD_NEXT, name.as_ptr()), Release);
            if OPERATORS[0].load(Relaxed).is_null() {
                break;
            }
        }
        // The first call takes a failure's text, which the program must not see, and the second frees it.
        dlerror();
        dlerror();
        if dladdr(OPERATORS[0].load(Relaxed), &mut library) != 0 {
            let file = CStr::from_ptr(library[0]).to_bytes().rsplit(|&byte| byte == b'/').next();
            if !CPP_RUNTIMES.iter().any(|runtime| file == Some(runtime.to_bytes())) {
                nesting::log_operators();
            }
        }
    }
}

#[inline]
pub(crate) fn ensure_started() {
    if !STARTED.load(Relaxed) {
        start();
    }
}

/// It is null if there is none, and while it is being looked for.
#[inline]
pub(crate) fn function(next: Next) -> *mut c_void {
    ensure_started();
    FUNCTIONS[next as usize].load(Acquire)
}

/// The operator at this place in [`OPERATOR_NAMES`]. It is null if the program began without a C++ runtime.
#[inline]
pub(crate) fn operator(index: usize) -> *mut c_void {
    ensure_started();
    OPERATORS[index].load(Acquire)
}

/// The same from a runtime that a C program has loaded since, for a plug-in. It is null if there is none.
#[cold]
pub(crate) fn operator_of_a_plug_in(index: usize) -> *mut c_void {
    let in_runtime = |runtime: &&CStr| {
        // SAFETY: the names are C strings, and no library is loaded by this.
        unsafe {
            let library = dlopen(runtime.as_ptr(), RTLD_LAZY_NOLOAD);
            (!library.is_null()).then(|| dlsym(library, OPERATOR_NAMES[index].as_ptr()))
        }
    };
    CPP_RUNTIMES.iter().find_map(in_runtime).unwrap_or(null_mut())
}
