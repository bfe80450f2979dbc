//! The files that this process has loaded.

use std::ffi::{CStr, c_int, c_void};

/// The program itself has no name among the loaded files, but can be read under this one.
pub(crate) const PROGRAM: &str = "/proc/self/exe";

#[derive(Clone, Copy)]
pub(crate) struct Module {
    pub(crate) path: &'static str,
    /// What is added to an address in the file to give the one in memory.
    pub(crate) bias: usize,
}

/// Takes a file and its program headers, and says whether to stop.
type Visitor<'v> = &'v mut dyn FnMut(Module, &[libc::Elf64_Phdr]) -> bool;

impl Module {
    pub(crate) fn holding(address: usize) -> Option<Self> {
        Self::first(&mut |module, headers| {
            let inside = address.wrapping_sub(module.bias) as u64;
            let mut loaded = headers.iter().filter(|header| header.p_type == libc::PT_LOAD);
            loaded.any(|header| inside.wrapping_sub(header.p_vaddr) < header.p_memsz)
        })
    }

    /// The first one that is wanted, in the order in which they were loaded.
    pub(crate) fn find(mut is_wanted: impl FnMut(Self) -> bool) -> Option<Self> {
        Self::first(&mut |module, _| is_wanted(module))
    }

    /// The search does not allocate. No file is unloaded while it is being tested.
    fn first(is_wanted: Visitor) -> Option<Self> {
        unsafe extern "C" fn visit(info: *mut libc::dl_phdr_info, _: usize, search: *mut c_void) -> c_int {
            // SAFETY: the loader passes a valid description, whose name lasts as long as its file is loaded, and
            // `search` is the pair below.
            let (info, name, headers, (is_wanted, found)) = unsafe {
                let headers = std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
                let name = CStr::from_ptr((*info).dlpi_name).to_str().unwrap_or("?");
                (&*info, name, headers, &mut *search.cast::<(Visitor, Option<Module>)>())
            };
            let module = Module { path: if name.is_empty() { PROGRAM } else { name }, bias: info.dlpi_addr as usize };
            *found = is_wanted(module, headers).then_some(module);
            found.is_some().into()
        }
        let mut search: (Visitor, Option<Self>) = (is_wanted, None);
        // SAFETY: `visit` takes this pair.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
        search.1
    }
}
