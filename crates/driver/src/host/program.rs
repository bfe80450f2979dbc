//! Starting this program anew for a job, with a library preloaded or an environment of its own.

use std::ffi::{CString, OsString, c_char};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStringExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::{FdFlags, fcntl_setfd};

use super::job::Job;
use super::task::{ForkBeside, Task};
#[cfg(feature = "full")]
use crate::allocator::c_source;
use crate::engine::passes::{ForeignLock, NEIGHBOUR_SOURCE};
use crate::subject::library::{Library, Loading, STATIC_TLS_TUNABLE};
use crate::system::isolate::Work;

/// The first argument of such a program. Those after it are the files of the job, the status page and the answers.
pub(super) const SERVE: &str = "--serve-heapquake-job";

static SERVES_JOBS: AtomicBool = AtomicBool::new(false);

/// Says that this program calls `serve_early` and `serve` as it starts. It has no effect if the
/// program's own memory comes from `malloc`, where a preloaded library would hold it.
pub fn declare_serving() {
    const PROBE: usize = 64 << 10;
    // SAFETY: `mallinfo` has no preconditions.
    let held_by_malloc = || unsafe { (libc::mallinfo().uordblks, libc::mallinfo().hblkhd) };
    let before = held_by_malloc();
    let _probe = std::hint::black_box(Vec::<u8>::with_capacity(PROBE));
    SERVES_JOBS.store(held_by_malloc() == before, Relaxed);
}

pub(crate) fn serves_jobs() -> bool {
    SERVES_JOBS.load(Relaxed)
}

/// The library that a job wants loaded after the allocator. With no C compiler, the job makes do without.
#[cfg(feature = "full")]
fn neighbour_for(job: &Job) -> Option<&'static str> {
    static PATH: std::sync::OnceLock<Option<String>> = std::sync::OnceLock::new();
    let compile = || {
        let mut source = tempfile::Builder::new().suffix(".c").tempfile().ok()?;
        source.write_all(NEIGHBOUR_SOURCE.as_bytes()).ok()?;
        c_source::compile(source.path().to_str()?).ok()
    };
    let is_wanted = matches!(job.task, Task::ForkBeside(ForkBeside { lock: ForeignLock::Handler, .. }));
    if is_wanted { PATH.get_or_init(compile).as_deref() } else { None }
}

fn environment(library: Option<&Library>, neighbour: Option<&str>, own: &[(String, String)]) -> Vec<CString> {
    let is_overridden = |name: &OsString| own.iter().any(|(own, _)| name == own.as_str());
    let mut variables: Vec<(OsString, OsString)> =
        std::env::vars_os().filter(|(name, _)| !is_overridden(name)).collect();
    variables.extend(own.iter().map(|(name, value)| (name.into(), value.into())));
    let mut put_first = |name: &str, value: &str| match variables.iter_mut().find(|(known, _)| known == name) {
        Some((_, known)) => *known = [value.as_ref(), known.as_os_str()].join(":".as_ref()),
        None => variables.push((name.into(), value.into())),
    };
    if let Some(neighbour) = neighbour {
        put_first("LD_PRELOAD", neighbour);
    }
    match library {
        Some(library) if library.loading == Loading::Preloaded => put_first("LD_PRELOAD", &library.path),
        Some(_) => put_first("GLIBC_TUNABLES", STATIC_TLS_TUNABLE),
        None => {}
    }
    let entry = |(name, value): (OsString, OsString)| CString::new([name, value].join("=".as_ref()).into_vec()).ok();
    variables.into_iter().filter_map(entry).collect()
}

/// With no `library`, the subject is the C library's malloc.
#[cfg(feature = "full")]
pub(super) fn work(job: &Job, library: Option<&Library>, own: &[(String, String)]) -> io::Result<Work<'static>> {
    let mut file = File::from(memfd_create("job", MemfdFlags::CLOEXEC)?);
    file.write_all(&job.encode(&library).map_err(io::Error::other)?)?;
    let variables = environment(library, neighbour_for(job), own);
    let pointers: Vec<*const c_char> = variables.iter().map(|entry| entry.as_ptr()).chain([std::ptr::null()]).collect();
    let flag = CString::new(SERVE)?;
    // The closure runs between a fork and an exec, so it does not allocate.
    Ok(Work::Exec(Box::new(move |[status_page, answers]| {
        let _pointed_to = &variables;
        let numbers = [file.as_fd(), status_page, answers].map(|file| {
            _ = fcntl_setfd(file, FdFlags::empty());
            let mut digits = [0u8; 12];
            _ = write!(&mut digits[..], "{}", file.as_raw_fd());
            digits
        });
        let [job, status_page, answers] = numbers.each_ref().map(|digits| digits.as_ptr().cast());
        let arguments = [c"heapquake".as_ptr(), flag.as_ptr(), job, status_page, answers, std::ptr::null()];
        // SAFETY: both lists hold strings, and end with null.
        unsafe { libc::execve(c"/proc/self/exe".as_ptr(), arguments.as_ptr(), pointers.as_ptr()) };
    })))
}
