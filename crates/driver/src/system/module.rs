//! Which of this process's loaded files holds an address.

use std::ffi::{CStr, c_int, c_void};

/// The program itself has no name among the loaded files, but can be read under this one.
pub(crate) const PROGRAM: &str = "/proc/self/exe";

#[derive(Clone, Copy)]
pub(crate) struct Module {
    pub(crate) path: &'static str,
    /// What is added to an address in the file to give the one in memory.
    pub(crate) bias: usize,
}

impl Module {
    /// Finds the file that holds `address`, without allocating. No file is unloaded while it is being tested.
    pub(crate) fn holding(address: usize) -> Option<Self> {
        unsafe extern "C" fn visit(info: *mut libc::dl_phdr_info, _: usize, search: *mut c_void) -> c_int {
            // SAFETY: the loader passes a valid description, and `search` is the pair below.
            let (info, (address, found), headers) = unsafe {
                let headers = std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
                (&*info, &mut *search.cast::<(usize, Option<Module>)>(), headers)
            };
            let inside = (*address as u64).wrapping_sub(info.dlpi_addr);
            let mut loaded = headers.iter().filter(|header| header.p_type == libc::PT_LOAD);
            if loaded.any(|header| inside.wrapping_sub(header.p_vaddr) < header.p_memsz) {
                // SAFETY: the name is a string that lasts as long as its file is loaded.
                let name = unsafe { CStr::from_ptr(info.dlpi_name) }.to_str().unwrap_or("?");
                *found =
                    Some(Module { path: if name.is_empty() { PROGRAM } else { name }, bias: info.dlpi_addr as usize });
            }
            found.is_some().into()
        }
        let mut search = (address, None);
        // SAFETY: `visit` takes this pair.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
        search.1
    }
}
