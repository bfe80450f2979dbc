//! Asking the loader who defines what.

use std::ffi::{CStr, c_void};
use std::ptr::NonNull;

pub(crate) type Function = NonNull<c_void>;

fn look_up(library: *mut c_void, name: &CStr) -> Option<Function> {
    // SAFETY: the handle is one of the loader's, and the name is a C string. A failure must not show in
    // the program's next `dlerror`.
    unsafe {
        let function = NonNull::new(libc::dlsym(library, name.as_ptr()));
        if function.is_none() {
            libc::dlerror();
        }
        function
    }
}

/// Where the file that holds `address` is loaded.
fn file_holding(address: *const c_void) -> Option<*mut c_void> {
    // SAFETY: zeroes are a valid `Dl_info`, and the address is only compared.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        (libc::dladdr(address, &mut info) != 0).then_some(info.dli_fbase)
    }
}

/// Whether the program's calls of `name` come to this library. None does if it was opened as a plug-in.
pub(crate) fn is_ours(name: &CStr) -> bool {
    let function = look_up(libc::RTLD_DEFAULT, name);
    function.is_some_and(|function| file_holding(function.as_ptr()) == file_holding(is_ours as *const c_void))
}

/// A function of the C++ runtime, which a C program may have loaded for one plug-in alone.
pub(crate) fn in_the_runtime(name: &CStr) -> Option<Function> {
    let in_library = |file: &CStr| {
        // SAFETY: the name is a C string, and no library is loaded by this.
        let library = NonNull::new(unsafe { libc::dlopen(file.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) })?;
        look_up(library.as_ptr(), name)
    };
    look_up(libc::RTLD_NEXT, name).or_else(|| [c"libstdc++.so.6", c"libc++.so.1"].into_iter().find_map(in_library))
}
