//! Giving a job its own copies of the program's shared mappings.
//!
//! A fork copies only private memory. If the subject or the global allocator lies in a shared mapping, a job would
//! change the program's real heap. So each object behind a writable shared mapping is copied to a memfd, which the
//! job maps in its place. The copy is shared in turn, so aliases, descriptors and the job's own forks behave as they
//! would on the original.
//!
//! The copy is filled before the fork, and compared with the original after it. If the two are the same, the copy
//! is of the same moment as the job's private memory. The forking thread allocates nothing in between.
//!
//! An object that cannot be copied is withheld: the job gets no access to it. Most such objects have nothing to do
//! with an allocator, so the job is refused only if it touches one.

mod copies;
mod maps;
mod object;

use std::io::{self, ErrorKind};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

pub(super) use copies::Copies;
use copies::{Problem, Report, Withheld};
use maps::{Mapping, for_each_shared};

use super::child::{Child, exit_child};
use super::watch::{StatusPage, Watch};

/// How long an object that changes is tried again.
const PATIENCE: Duration = Duration::from_millis(300);
/// Other jobs may be opening the same file, and this job cannot do without it.
const PATIENCE_FOR_A_FILE: Duration = Duration::from_secs(3);
/// An object gets this many tries, however slow the machine is.
const FEWEST_TRIES: u32 = 10;
const MOST_TRIES: u32 = 5000;

/// Pauses between the comparisons let a writer go on that was preempted, perhaps with a lock held.
const PAUSE: Duration = Duration::from_micros(200);

/// The outcomes in a `Report`.
const PENDING: u8 = 0;
const INSTALLED: u8 = 1;
const CHANGED: u8 = 2;
const FAILED: u8 = 3;

/// What was withheld from this process, and so from its own jobs too.
static INHERITED: OnceLock<Vec<Withheld>> = OnceLock::new();
static FAILURE: OnceLock<String> = OnceLock::new();

/// The mappings that were withheld from a job.
pub(super) struct OffLimits(Vec<Withheld>);

impl OffLimits {
    /// Why the job cannot be run, if it crashed by touching one of them.
    pub(super) fn refusal(&self, status_page: &StatusPage) -> Option<io::Error> {
        self.refusal_at(status_page.signalled_address.load(Relaxed))
    }

    fn refusal_at(&self, address: usize) -> Option<io::Error> {
        let mut all = self.0.iter().chain(INHERITED.get().into_iter().flatten());
        all.find(|withheld| withheld.addresses.contains(&address)).map(|withheld| io::Error::other(&*withheld.reason))
    }
}

/// Forks a child that runs `work` on its own copies of the shared mappings.
pub(super) fn start_child(status_page: &StatusPage, work: impl Fn(&Copies)) -> io::Result<(Child, OffLimits)> {
    let start = |copies: &Copies, report: Option<&Report>, off_limits: OffLimits| {
        let Some(report) = report else { return Ok(Some((Child::start(status_page, || work(copies))?, off_limits))) };
        let install = || {
            // SAFETY: a child that was just forked has one thread.
            let outcome = unsafe { install_if_current(copies, report, PAUSE) };
            report.outcome.store(outcome, Release);
            if outcome != INSTALLED {
                exit_child();
            }
            INHERITED.get_or_init(|| off_limits.0.clone());
        };
        let child = Child::start_after(status_page, install, || work(copies))?;
        while report.outcome.load(Acquire) == PENDING && !child.has_ended() {
            std::thread::sleep(Duration::from_micros(100));
        }
        Ok((report.outcome.load(Acquire) == INSTALLED).then_some((child, off_limits)))
    };
    with_copies(|mapping| mapping.may_hold_a_heap(), PATIENCE, start)
}

fn is_a_named_heap(mapping: &Mapping) -> bool {
    mapping.may_hold_a_heap() && mapping.has_a_path()
}

/// Whether this job has mapped a file that outlasts it. What it inherited has been replaced by copies.
pub(super) fn has_mapped_a_file() -> bool {
    let mut is_found = false;
    _ = for_each_shared(|mapping| {
        is_found |= is_a_named_heap(&mapping);
        Ok(())
    });
    is_found
}

/// Replaces the files that this job has mapped with copies. It is for an allocator that has just opened a heap by
/// its name, and has not been used since. Outside a job's process it does nothing.
pub(super) fn copy_mapped_files() -> io::Result<()> {
    let Some(status_page) = StatusPage::own().filter(|_| has_mapped_a_file()) else { return Ok(()) };
    status_page.has_copied_a_file.store(true, Relaxed);
    with_copies(is_a_named_heap, PATIENCE_FOR_A_FILE, |copies, report, off_limits| {
        if let Some(withheld) = off_limits.0.first() {
            return Err(io::Error::other(&*withheld.reason));
        }
        status_page.beat();
        let Some(report) = report else { return Ok(Some(())) };
        // SAFETY: the allocator is not in use, and a write by a thread of its own shows as a change.
        let outcome = unsafe { install_if_current(copies, report, Duration::ZERO) };
        report.outcome.store(outcome, Release);
        Ok((outcome == INSTALLED).then_some(()))
    })
}

/// Returns an allocator that was just made, once any file that it has mapped is replaced with a copy.
pub(crate) fn apart_from_files<A>(allocator: A) -> Result<A, String> {
    copy_mapped_files().map(|()| allocator).map_err(|error| FAILURE.get_or_init(|| error.to_string()).clone())
}

/// Why `apart_from_files` has failed in this job, if it has.
pub(super) fn failure() -> Option<io::Error> {
    FAILURE.get().map(|reason| io::Error::other(&**reason))
}

/// # Safety
/// This is a job's process, in which no other thread uses the objects.
unsafe fn install_if_current(copies: &Copies, report: &Report, pause: Duration) -> u8 {
    if !copies.are_current(report, pause) {
        return CHANGED;
    }
    // SAFETY: the caller's promise, and the test above.
    if unsafe { copies.install() }.is_ok() { INSTALLED } else { FAILED }
}

/// Makes copies until `install` has installed them. It gets no report if there is nothing to copy.
fn with_copies<T>(
    is_wanted: fn(&Mapping) -> bool,
    patience: Duration,
    install: impl Fn(&Copies, Option<&Report>, OffLimits) -> io::Result<Option<T>>,
) -> io::Result<T> {
    let mut problems = Vec::new();
    let mut started = Instant::now();
    let mut tries = 0;
    while tries < MOST_TRIES {
        tries += 1;
        let copies = Copies::plan(is_wanted, &problems)?;
        let off_limits = OffLimits(copies.withheld());
        // Every job needs the global allocator, from which this list came.
        if let Some(refusal) = off_limits.refusal_at(off_limits.0.as_ptr().addr()) {
            return Err(refusal);
        }
        if copies.is_empty() {
            return install(&copies, None, off_limits)?.ok_or(ErrorKind::Other.into());
        }
        let report = Watch::<Report>::new()?;
        let problem = match copies.fill(&report) {
            Err(problem) => problem,
            Ok(()) => match (install(&copies, Some(&report), off_limits)?, report.outcome.load(Acquire)) {
                (Some(installed), _) => return Ok(installed),
                (None, CHANGED) => Problem::Changes,
                (None, _) => return Err(io::Error::other("the copy of a shared mapping could not be mapped")),
            },
        };
        if problem == Problem::Changes && (tries < FEWEST_TRIES || started.elapsed() < patience) {
            std::thread::sleep(Duration::from_millis(2));
        } else if let Some(identity) = copies.blamed(&report) {
            problems.push((identity, problem));
            (started, tries) = (Instant::now(), 0);
        }
    }
    Err(io::Error::other("the program's shared mappings keep changing, so a job cannot be given copies of them"))
}
