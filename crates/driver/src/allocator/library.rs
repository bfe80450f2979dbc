//! Malloc libraries, by path or by a well-known name.

use std::path::Path;
use std::time::Duration;

use super::{Allocator, Extent};
use crate::subject::Promises;
use crate::subject::library::load;
use crate::system::isolate::Isolation;
use crate::system::link::Failure;

/// Each name, its files from the most to the least wanted, and Debian's package.
pub(super) const WELL_KNOWN: [(&str, &[&str], &str); 3] = [
    ("jemalloc", &["libjemalloc.so.2", "libjemalloc.so"], "libjemalloc2"),
    ("mimalloc", &["libmimalloc.so.3", "libmimalloc.so.2", "libmimalloc.so"], "libmimalloc2.0"),
    ("tcmalloc", &["libtcmalloc_minimal.so.4", "libtcmalloc.so.4", "libtcmalloc.so"], "libtcmalloc-minimal4"),
];

pub(super) fn is_path(spec: &str) -> bool {
    spec.contains('/') || spec.ends_with(".so") || spec.contains(".so.")
}

/// Loads it in a child, to see what it offers. This process never runs the library's code.
fn inspect(path: &str) -> Result<Promises, Failure> {
    let isolation = Isolation {
        fork: true,
        timeout: Duration::from_secs(10),
        interrupt: None,
        take_locks: None,
        memory_limit: u64::MAX,
    };
    // SAFETY: the user named it as a malloc library, and only the child is at stake.
    isolation.run(crate::system::crash_report::Played::Nothing, |_| {
        unsafe { load(path) }.map(|subject| Promises::of_library(subject.defined())).map_err(Failure::Unable)
    })
}

fn open(path: String) -> Result<Allocator<'static>, String> {
    let promises = match inspect(&path) {
        Ok(promises) => promises,
        Err(Failure::Unable(cause)) => return Err(cause),
        // It crashes or hangs as it loads. Each cell will find that, and report it as a fault.
        Err(_) => Promises::of_library(Default::default()),
    };
    // SAFETY: as in `inspect`; subjects are made only in the process of a pass.
    Ok(Allocator { needs_a_fork: true, ..Allocator::c(promises, Extent::Unknown, move || unsafe { load(&path) }) })
}

pub(super) fn at_path(spec: &str) -> Result<Allocator<'static>, String> {
    // With no slash, the loader would search the system's folders and not this one.
    open(if !spec.contains('/') && Path::new(spec).exists() { format!("./{spec}") } else { spec.to_owned() })
}

/// `None` if none of `files` is installed.
pub(super) fn installed(files: &[&str]) -> Option<Result<Allocator<'static>, String>> {
    let absent =
        |opened: &Result<_, String>| opened.as_ref().is_err_and(|cause| cause.contains("cannot open shared object"));
    files.iter().map(|&file| open(file.to_owned())).find(|opened| !absent(opened))
}
