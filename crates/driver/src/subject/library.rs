//! Finding a malloc library's functions, inside the process that tests it.

use std::ffi::{CStr, CString, c_void};
use std::ptr::null;

use serde::{Deserialize, Serialize};

use super::c::CSubject;
use crate::call::{Defined, Symbol};
use crate::system::module::Module;

/// What a process must start with to open a library whose thread-locals are initial-exec.
pub(crate) const STATIC_TLS_TUNABLE: &str = "glibc.rtld.optional_static_tls=1048576";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Loading {
    /// The process starts with the library, which takes the place of the C library's malloc.
    Preloaded,
    /// The library is opened beside the C library's malloc, as a plug-in is.
    Opened,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Library {
    pub(crate) path: String,
    pub(crate) prefix: String,
    pub(crate) defined: Defined,
    pub(crate) loading: Loading,
    pub(crate) can_be_opened: bool,
    pub(crate) moves_the_break: bool,
    /// Whether the library defines `pthread_create`, and so learns of threads only when it is preloaded.
    pub(crate) wraps_threads: bool,
}

/// Many small allocators take `sbrk` to be theirs alone. This grows the C library's heap once, by
/// more than the loader and the threads will use, so that it never moves the break again.
fn leave_the_break_alone() {
    const SPARE: i32 = 8 << 20;
    // SAFETY: these calls have no preconditions. The block is below the threshold for a mapping.
    unsafe {
        libc::mallopt(libc::M_TRIM_THRESHOLD, i32::MAX);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 2 * SPARE);
        libc::free(std::hint::black_box(libc::malloc(SPARE as usize)));
    }
}

pub(super) fn last_error() -> String {
    // SAFETY: `dlerror` returns null or a string.
    let cause = unsafe { libc::dlerror().as_ref().map(|text| CStr::from_ptr(text).to_string_lossy()) };
    match cause.unwrap_or_default() {
        cause if cause.contains("static TLS") => {
            format!("{cause}; start this program with GLIBC_TUNABLES={STATIC_TLS_TUNABLE}")
        }
        cause => cause.into_owned(),
    }
}

impl Library {
    /// Whether the C library's own calls reach it.
    pub(crate) fn is_the_malloc(&self) -> bool {
        self.loading == Loading::Preloaded && self.prefix.is_empty()
    }

    /// Opens the library for good, unless it is preloaded.
    ///
    /// # Safety
    /// The library's code runs. It is trusted to define these names as the C library does.
    pub(crate) unsafe fn load(&self) -> Result<CSubject, String> {
        if self.moves_the_break && !self.is_the_malloc() {
            leave_the_break_alone();
        }
        let mut scope = libc::RTLD_DEFAULT;
        if self.loading == Loading::Opened {
            let path = CString::new(&*self.path).map_err(|error| error.to_string())?;
            // SAFETY: the caller's promise. Deep binding makes the library's calls to its own `malloc` reach its own.
            scope = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_LAZY | libc::RTLD_LOCAL | libc::RTLD_DEEPBIND) };
            if scope.is_null() {
                return Err(last_error());
            }
        }
        // SAFETY: the caller's promise.
        unsafe { self.functions_in(scope) }
    }

    /// The functions of a library that is preloaded. It calls no allocator.
    ///
    /// # Safety
    /// As for `load`.
    pub(crate) unsafe fn preloaded(&self) -> Result<CSubject, String> {
        // SAFETY: the caller's promise.
        unsafe { self.functions_in(libc::RTLD_DEFAULT) }
    }

    /// # Safety
    /// As for `load`, and `scope` is one for `dlsym`.
    unsafe fn functions_in(&self, scope: *mut c_void) -> Result<CSubject, String> {
        let find = |symbol: Symbol| {
            // A search that fails would call malloc for its message.
            let name = CString::new(symbol.prefixed(&self.prefix).filter(|_| self.defined.get(symbol))?).ok()?;
            // SAFETY: the caller's promise.
            Some(unsafe { libc::dlsym(scope, name.as_ptr()) }.cast_const())
        };
        let holder = find(Symbol::MALLOC).and_then(|malloc| Module::holding(malloc.addr()));
        if self.loading == Loading::Preloaded && holder.is_none_or(|holder| holder.path != self.path) {
            return Err(format!("the loader did not make {} the process's malloc", self.path));
        }
        // SAFETY: the caller's promise.
        unsafe { CSubject::new(|symbol| find(symbol).unwrap_or(null())) }
            .ok_or_else(|| format!("{} has changed", self.path))
    }
}
