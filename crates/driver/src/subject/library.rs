//! Loading a malloc library, inside the process that tests it.
//!
//! It is loaded beside the C library's malloc instead of in its place, so that the driver and the
//! loader never run on the heap under test.

use std::ffi::{CStr, CString, c_void};
use std::ptr::NonNull;

use super::c::CSubject;

/// What a process must start with to load a library whose thread-locals are initial-exec.
pub const STATIC_TLS_TUNABLE: &str = "glibc.rtld.optional_static_tls=1048576";

struct Library(NonNull<c_void>);

impl Library {
    fn own_function(&self, name: &CStr) -> Option<*const c_void> {
        /// `dladdr1`'s flag for the object that holds an address.
        const RTLD_DL_LINKMAP: i32 = 2;
        let (mut own, mut holder) = (std::ptr::null_mut::<c_void>(), std::ptr::null_mut());
        // SAFETY: the handle is open, each out-pointer has the type asked for.
        unsafe {
            let address = NonNull::new(libc::dlsym(self.0.as_ptr(), name.as_ptr()))?;
            libc::dlinfo(self.0.as_ptr(), libc::RTLD_DI_LINKMAP, (&raw mut own).cast());
            libc::dladdr1(address.as_ptr(), &mut std::mem::zeroed(), &mut holder, RTLD_DL_LINKMAP);
            // `dlsym` also searches what the library depends on, which includes the C library.
            (!own.is_null() && holder == own).then(|| address.as_ptr().cast_const())
        }
    }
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

fn last_error() -> String {
    // SAFETY: `dlerror` returns null or a string.
    let cause = unsafe { libc::dlerror().as_ref().map(|text| CStr::from_ptr(text).to_string_lossy()) };
    match cause.unwrap_or_default() {
        cause if cause.contains("static TLS") => {
            format!("{cause}; start this program with GLIBC_TUNABLES={STATIC_TLS_TUNABLE}")
        }
        cause => cause.into_owned(),
    }
}

/// Loads the library at `path`, for good.
///
/// # Safety
/// The library's code runs. It is trusted to define these names as the C library does.
pub(crate) unsafe fn load(path: &str) -> Result<CSubject, String> {
    let name = CString::new(path).map_err(|error| error.to_string())?;
    // Deep binding makes the library's calls to its own `malloc` reach its own.
    let flags = libc::RTLD_NOW | libc::RTLD_LOCAL | libc::RTLD_DEEPBIND;
    let missing = |function: &str| format!("{path} defines no `{function}` of its own, so it is not a malloc library");
    leave_the_break_alone();
    // SAFETY: the caller's promise; each field has the type of the function named.
    unsafe {
        let library = Library(NonNull::new(libc::dlopen(name.as_ptr(), flags)).ok_or_else(last_error)?);
        let find = |symbol: super::symbol::Symbol| library.own_function(&CString::new(symbol.name()).ok()?);
        CSubject::new(|symbol| find(symbol).unwrap_or(std::ptr::null())).ok_or_else(|| missing("malloc"))
    }
}
