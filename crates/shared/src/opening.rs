//! Opening and closing, and looking at a heap as a whole.

use std::ffi::{OsStr, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use heapquake_alloc::{Heap, OpenError, SharedHeap, SharedOptions};

use crate::status::{Failure, Handle, Out, Status, non_null, status, status_and_result, string, utf8};

/// # Safety
/// As for [`SharedOptions::open`].
unsafe fn open(path: &Path, size: usize, mode: u32) -> Result<Box<SharedHeap>, Failure> {
    let mut options = SharedOptions::new();
    if size > 0 {
        options = options.create(size);
    }
    if mode > 0 {
        options = options.mode(mode);
    }
    // SAFETY: the caller's promise.
    unsafe { options.open(path) }.map(Box::new).map_err(|error| Failure::from(error).about(path.display()))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_open(path: *const c_char, size: usize, mode: u32, out: Out<Box<SharedHeap>>) -> c_int {
    // SAFETY: the caller passes a string, and a file that only heaps use.
    status_and_result(out, || unsafe { open(Path::new(OsStr::from_bytes(string(path)?.to_bytes())), size, mode) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_open_named(name: *const c_char, size: usize, mode: u32, out: Out<Box<SharedHeap>>) -> c_int {
    // SAFETY: the caller passes a string, which names a file that only heaps use.
    status_and_result(out, || unsafe { open(&SharedHeap::path_of(utf8(name)?).map_err(OpenError::from)?, size, mode) })
}

#[unsafe(no_mangle)]
extern "C" fn hq_open_anonymous(size: usize, out: Out<Box<SharedHeap>>) -> c_int {
    status_and_result(out, || Ok(Box::new(SharedHeap::anonymous(size)?)))
}

#[unsafe(no_mangle)]
extern "C" fn hq_reopen(heap: Handle, out: Out<Box<SharedHeap>>) -> c_int {
    status_and_result(out, || Ok(Box::new(non_null(heap)?.reopen()?)))
}

#[unsafe(no_mangle)]
extern "C" fn hq_close(heap: Option<Box<SharedHeap>>) {
    drop(heap);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_remove_named(name: *const c_char) -> c_int {
    status(|| {
        // SAFETY: the caller passes a string.
        let name = unsafe { utf8(name) }?;
        let removed = SharedHeap::path_of(name).and_then(std::fs::remove_file);
        removed.map_err(|error| Failure::from(OpenError::from(error)).about(name))
    })
}

/// The header's `hq_usage` is these four numbers.
#[unsafe(no_mangle)]
extern "C" fn hq_get_usage(heap: Handle, out: Out<[usize; 4]>) -> c_int {
    status_and_result(out, || {
        let usage = non_null(heap)?.usage();
        Ok([usage.used, usage.free, usage.largest_free, usage.blocks])
    })
}

#[unsafe(no_mangle)]
extern "C" fn hq_recoveries(heap: Handle, out: Out<u64>) -> c_int {
    status_and_result(out, || Ok(non_null(heap)?.recoveries()))
}

#[unsafe(no_mangle)]
extern "C" fn hq_verify(heap: Handle) -> c_int {
    status(|| non_null(heap)?.verify().map_err(|damage| Failure::new(Status::Damaged, damage)))
}

type Visit = unsafe extern "C" fn(*mut c_void, u64, usize, c_int);

#[unsafe(no_mangle)]
unsafe extern "C" fn hq_walk(heap: Handle, visit: Option<Visit>, context: *mut c_void) -> c_int {
    status(|| {
        let visit = non_null(visit)?;
        // SAFETY: the caller passes a function that takes its context.
        non_null(heap)?
            .walk(&mut |block| unsafe { visit(context, block.offset as u64, block.size, block.free.into()) });
        Ok(())
    })
}
