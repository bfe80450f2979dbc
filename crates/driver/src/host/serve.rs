//! The new program's side of a job. It runs before `main`, so that the allocator's first call is the job's own.

use std::ffi::{CStr, c_char, c_int};
use std::fs::File;
use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;

use super::job::Job;
use super::program::SERVE;
use crate::engine::{Factory, Subject};
use crate::event::{Action, Event};
use crate::subject::c::CSubject;
use crate::subject::library::{Library, Loading};
use crate::system::child::exit_child;
use crate::system::link::{Failure, Link};
use crate::system::resident::{Resident, reset_peak};
use crate::system::watch::{StatusPage, Watch};
use crate::system::{fatal, intercept};

struct Served {
    job: Job,
    library: Option<Library>,
    status_page: &'static StatusPage,
    answers: File,
    /// What was resident before any library's constructor ran.
    resident_before: u64,
}

static SERVED: OnceLock<Served> = OnceLock::new();

/// The subject of a program that was started for it.
struct Own<'o> {
    library: Option<&'o Library>,
    start_up_bytes: u64,
}

impl Factory for Own<'_> {
    fn build(&self, _: u64) -> Result<Box<dyn Subject + '_>, String> {
        // SAFETY: the user named it as a malloc library, and this process is a job's.
        let subject = self.library.map_or(Ok(CSubject::system()), |library| unsafe { library.load() })?;
        Ok(Box::new(subject))
    }

    fn start_up_bytes(&self) -> Option<u64> {
        Some(self.start_up_bytes)
    }
}

/// If this program was started for a job, readies it to watch the libraries' constructors.
///
/// # Safety
/// The loader calls this once, from `.preinit_array`, with the program's own arguments.
pub unsafe extern "C" fn serve_early(count: c_int, arguments: *const *const c_char, _: *const *const c_char) {
    // SAFETY: the caller's promise.
    let argument = |index: usize| unsafe { CStr::from_ptr(*arguments.add(index)) }.to_str().ok();
    if count != 5 || argument(1) != Some(SERVE) {
        return;
    }
    // SAFETY: the parent passed these descriptors for this process to own.
    let file =
        |index| Some(unsafe { OwnedFd::from_raw_fd(argument(index)?.parse().ok().filter(|&number| number > 2)?) });
    let (Some(job), Some(Ok(status_page)), Some(answers)) =
        (file(2), file(3).map(Watch::<StatusPage>::in_file), file(4))
    else {
        return;
    };
    let (status_page, answers): (&'static StatusPage, _) = (Box::leak(Box::new(status_page)), File::from(answers));
    // SAFETY: the status page was leaked.
    unsafe { fatal::report_to(status_page) };
    status_page.beat();
    match prepare(job, status_page) {
        Ok((job, library, resident_before)) => {
            let served = SERVED.get_or_init(|| Served { job, library, status_page, answers, resident_before });
            refuse_from_the_start(served);
        }
        Err(failure) => {
            Link { status_page, answers: Some(&answers) }.answer::<()>(&Err(failure));
            exit_child();
        }
    }
}

fn prepare(job: OwnedFd, status_page: &StatusPage) -> Result<(Job, Option<Library>, u64), Failure> {
    // SAFETY: the parent has finished writing it.
    let bytes = unsafe { memmap2::Mmap::map(&job) }?;
    let (job, library): (Job, Option<Library>) = Job::decode(&bytes).map_err(std::io::Error::other)?;
    drop(bytes);
    job.intercept()?;
    if let Some(library) = library.as_ref().filter(|library| library.loading == Loading::Preloaded) {
        // SAFETY: the user named it as a malloc library. None of its functions is called yet.
        let subject = unsafe { library.preloaded() }.map_err(Failure::Unable)?;
        job.set_breakpoints(&subject, status_page).map_err(Failure::Unable)?;
    }
    reset_peak();
    Ok((job, library, Resident::read()?.now))
}

/// A script that begins with a refusal has it cover a preloaded library's start-up.
fn refuse_from_the_start(served: &Served) {
    let first = served.job.ordered().and_then(|ordered| ordered.source.events().first());
    if let Some(&Event { action: Action::Refuse(refusal), .. }) = first {
        intercept::set_early(refusal);
        intercept::set_caller(rustix::thread::gettid().as_raw_pid());
    }
}

/// If this program was started for a job, does it and exits. It is called from `.init_array`.
pub extern "C" fn serve() {
    let Some(Served { job, library, status_page, answers, resident_before }) = SERVED.get() else { return };
    intercept::set_caller(0);
    crate::code::trap::take_signals();
    status_page.refused_in_this_call.store(false, Relaxed);
    let link = Link { status_page, answers: Some(answers) };
    let outcome = Resident::read().map_err(Failure::from).and_then(|resident| {
        let own = Own { library: library.as_ref(), start_up_bytes: resident.now.saturating_sub(*resident_before) };
        job.run(&link, &own, library.as_ref())
    });
    link.answer(&outcome);
    exit_child();
}
