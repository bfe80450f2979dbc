//! Working in a program that was built with AddressSanitizer.

use super::elf::{Elf, map_file};
use crate::system::module::{Module, PROGRAM};

/// The runtime's own setter for the option `allocator_may_return_null`.
const SETTER: &str = "_ZN11__sanitizer25SetAllocatorMayReturnNullEb";

/// The runtime puts its own `malloc` in the place of the C library's, and exports this beside it.
pub(crate) fn is_present() -> bool {
    static IS_PRESENT: std::sync::OnceLock<bool> = std::sync::OnceLock::new();
    *IS_PRESENT.get_or_init(|| {
        // SAFETY: the name is a string.
        let find = |name: &std::ffi::CStr| !unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) }.is_null();
        let is_the_programs =
            Module::holding((libc::malloc as *const ()).addr()).is_some_and(|module| module.path == PROGRAM);
        find(c"__asan_init") || (is_the_programs && setter().is_some())
    })
}

fn setter() -> Option<usize> {
    static SETTER_ADDRESS: std::sync::OnceLock<Option<usize>> = std::sync::OnceLock::new();
    *SETTER_ADDRESS.get_or_init(|| {
        let program = Module::holding((setter as *const ()).addr())?;
        let bytes = map_file(program.path).ok()?;
        Some(program.bias + Elf::parse(&bytes).ok()?.function_named(SETTER)? as usize)
    })
}

/// Whether a request that cannot be met can be made to return null. By default it ends the process.
pub(crate) fn can_return_null() -> bool {
    !is_present() || setter().is_some()
}

/// Has such a request return null in this process, which is a job's.
pub(crate) fn return_null() {
    if let Some(address) = is_present().then(setter).flatten() {
        // SAFETY: the symbol's mangled name states this type.
        unsafe { std::mem::transmute::<usize, extern "C" fn(bool)>(address)(true) };
    }
}
