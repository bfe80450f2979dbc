//! Running a job in a child, so that its crash or hang is a finding, and its memory its own.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::BorrowedFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, memfd_create};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::child::{Child, MOMENT};
use super::crash_report::{Played, crash, hang};
use super::link::{Failure, Link, last_answer, lines_from};
use super::stall::{Stall, resident_bytes};
use super::unshare::{self, Copies, OffLimits};
use super::watch::{StatusPage, Watch};

const STARTS: u32 = 30;
/// A job that copied a file may have copied a lock that was held, so its early hang counts only after this many.
const STARTS_ON_A_FILE: u32 = 3;
const START_PATIENCE: Duration = Duration::from_millis(25);
/// A hang before this much progress is tried again.
const EARLY: u64 = 256;

/// How jobs are run.
#[derive(Clone, Copy)]
pub(crate) struct Isolation<'a> {
    /// Without a fork, a crash ends the program, and so does a hang.
    pub(crate) fork: bool,
    /// No progress for this long is a hang.
    pub(crate) timeout: Duration,
    pub(crate) interrupt: Option<&'a AtomicBool>,
    /// Takes the locks of an allocator that other threads of this process may be using.
    pub(crate) take_locks: Option<&'a dyn Fn()>,
    /// A child that holds more bytes than this is stopped.
    pub(crate) memory_limit: u64,
}

type Exec<'w> = dyn Fn([BorrowedFd; 2]) + 'w;

/// Is given a running job's new lines, which may be none.
pub(crate) type Watcher<'w> = &'w dyn Fn(&[u8]);

/// What a forked child does.
pub(crate) enum Work<'w> {
    /// The child goes on as a copy of this process.
    Run(Box<dyn Fn(&Link) + 'w>),
    /// The child starts a program, which is given the files of the status page and of the answers.
    Exec(Box<Exec<'w>>),
}

impl<'w> Work<'w> {
    pub(crate) fn answering<T: Serialize>(job: impl Fn(&Link) -> Result<T, Failure> + 'w) -> Self {
        Self::Run(Box::new(move |link| {
            let outcome = job(link);
            link.answer(&unshare::failure().map_or(outcome, |error| Err(error.into())));
        }))
    }
}

struct Attempt {
    child: Child,
    off_limits: OffLimits,
    status_page: Watch,
    answers: File,
    /// How many bytes of the answers a watcher has been shown.
    shown: u64,
    stall: Stall,
    looked: Instant,
}

/// A job in a child, and its parent's watch on it.
///
/// A fork copies the locks that other threads hold, and no one is left to release them. A child
/// that stalls at its very start may have met one, so it is started again.
pub(crate) struct Running<'r> {
    isolation: Isolation<'r>,
    work: Work<'r>,
    played: Played<'r>,
    attempt: Attempt,
    attempts: u32,
    may_hang_early: bool,
    may_be_killed: bool,
}

impl<'a> Isolation<'a> {
    pub(crate) fn interrupted(&self) -> bool {
        self.interrupt.is_some_and(|flag| flag.load(Relaxed))
    }

    /// Runs `job`. `played` names the operation in a crash or hang.
    pub(crate) fn run<T: Serialize + DeserializeOwned>(
        &self,
        played: Played,
        job: impl Fn(&Link) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        if self.fork {
            self.start(played, Work::answering(job))?.finish()
        } else if self.interrupted() {
            Err(Failure::Interrupted)
        } else {
            self.run_here(&*Watch::new()?, played, job)
        }
    }

    pub(crate) fn start(self, played: Played<'a>, work: Work<'a>) -> Result<Running<'a>, Failure> {
        if self.interrupted() {
            return Err(Failure::Interrupted);
        }
        let may_hang_early = matches!(work, Work::Run(_)) && super::resident::thread_count()? > 1;
        // The first job to use an allocator also finds out whether that opens a file.
        let is_first_use = self.take_locks.is_some() && StatusPage::own().is_none();
        let attempt = self.attempt(&work, may_hang_early || is_first_use)?;
        Ok(Running { isolation: self, work, played, attempt, attempts: 1, may_hang_early, may_be_killed: true })
    }

    fn attempt(&self, work: &Work, probes_locks: bool) -> io::Result<Attempt> {
        let status_page = Watch::<StatusPage>::new()?;
        let answers = File::from(memfd_create("answers", MemfdFlags::CLOEXEC)?);
        let is_in_the_program = StatusPage::own().is_none();
        let (child, off_limits) = unshare::start_child(&status_page, |copies| {
            // A copy holds the locks that other processes held in the original.
            if probes_locks || (is_in_the_program && !copies.is_empty() && matches!(work, Work::Run(_))) {
                take_common_locks();
            }
            if probes_locks && let Err(error) = self.probe_the_allocator(copies) {
                return Link { status_page: &status_page, answers: Some(&answers) }.answer::<()>(&Err(error.into()));
            }
            status_page.beat();
            match work {
                Work::Run(job) => job(&Link { status_page: &status_page, answers: Some(&answers) }),
                Work::Exec(exec) => exec([status_page.file(), std::os::fd::AsFd::as_fd(&answers)]),
            }
        })?;
        Ok(Attempt { child, off_limits, status_page, answers, shown: 0, stall: Stall::new(), looked: Instant::now() })
    }

    /// Stalls if one of the allocator's locks is held. This leaves no mark on the allocator, unless that opens a
    /// shared heap on first use: then it is opened now, and replaced with a copy.
    fn probe_the_allocator(&self, copies: &Copies) -> io::Result<()> {
        let Some(take_locks) = self.take_locks else { return Ok(()) };
        let opens_a_file = copies.ask_apart(|| {
            take_locks();
            unshare::has_mapped_a_file().into()
        });
        if opens_a_file == Some(1) {
            take_locks();
            unshare::copy_mapped_files()?;
            // The copy may hold the lock of another process that was using the heap.
            take_locks();
        }
        Ok(())
    }

    fn run_here<T>(&self, status_page: &StatusPage, played: Played, job: impl FnOnce(&Link) -> T) -> T {
        let timeout = self.timeout;
        let (running, stopped) = std::sync::mpsc::channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let mut stall = Stall::new();
                while stopped.recv_timeout(timeout.min(Duration::from_secs(4)) / 4)
                    == Err(std::sync::mpsc::RecvTimeoutError::Timeout)
                {
                    if stall.length(status_page, rustix::process::getpid(), 0) > timeout {
                        // The hung threads borrow the allocator, so there is no way to return.
                        _ = writeln!(io::stderr(), "{}", hang(timeout, status_page, played, None));
                        std::process::abort();
                    }
                }
            });
            let _running = running;
            job(&Link { status_page, answers: None })
        })
    }
}

impl Running<'_> {
    pub(crate) fn status_page(&self) -> &StatusPage {
        &self.attempt.status_page
    }

    pub(super) fn pipe(&self) -> BorrowedFd<'_> {
        self.attempt.child.pipe()
    }

    pub(crate) fn finish<T: DeserializeOwned>(&mut self) -> Result<T, Failure> {
        loop {
            if let Some(answer) = self.poll(MOMENT)? {
                return Ok(answer);
            }
        }
    }

    /// Like [`finish`](Self::finish), and calls `watch` every moment with the lines that the job has written since.
    pub(crate) fn finish_watched<T: DeserializeOwned>(&mut self, watch: Watcher) -> Result<T, Failure> {
        loop {
            let outcome = self.poll(MOMENT).transpose();
            let lines = lines_from(&self.attempt.answers, self.attempt.shown);
            self.attempt.shown += lines.len() as u64;
            watch(&lines);
            if let Some(outcome) = outcome {
                return outcome;
            }
        }
    }

    /// The job's answer, if it ends within `patience`.
    pub(super) fn poll<T: DeserializeOwned>(&mut self, patience: Duration) -> Result<Option<T>, Failure> {
        // Watching a child is progress, for a process that is itself watched.
        if let Some(own) = StatusPage::own() {
            own.beat();
        }
        let Attempt { child, off_limits, status_page, answers, stall, looked, .. } = &mut self.attempt;
        let status = child.poll(patience)?;
        if status.is_none() && !self.isolation.interrupted() {
            if looked.elapsed() < MOMENT {
                return Ok(None);
            }
            *looked = Instant::now();
            let resident = resident_bytes(child.pid).unwrap_or(0);
            let length = stall.length(status_page, child.pid, resident);
            let is_starting = stall.progress == 0 && self.attempts < STARTS;
            let longest_stall = if is_starting { START_PATIENCE * self.attempts } else { self.isolation.timeout };
            if resident > self.isolation.memory_limit {
                return last_answer(answers).unwrap_or(Err(Failure::OverTheLimit)).map(Some);
            } else if length <= longest_stall {
                return Ok(None);
            }
        }
        match (last_answer(answers), status) {
            (Some(outcome), _) => return outcome.map(Some),
            _ if self.isolation.interrupted() => return Err(Failure::Interrupted),
            // That signal comes from outside, and says something of the allocator only if it comes again.
            (None, Some(status)) if status.terminating_signal() == Some(libc::SIGKILL) && self.may_be_killed => {
                self.may_be_killed = false;
            }
            (None, Some(status)) => {
                let refusal = off_limits.refusal(status_page).map(Failure::from);
                return Err(refusal.unwrap_or_else(|| crash(status, status_page, self.played, &child.last_words())));
            }
            (None, None) if stall.progress == 0 && self.attempts < STARTS => {}
            (None, None) if stall.progress == 0 => {
                return Err(Failure::SystemRefused("the system refused to start a process in time".to_owned()));
            }
            (None, None) if stall.progress < EARLY && self.may_hang_early => self.may_hang_early = false,
            (None, None)
                if stall.progress < EARLY
                    && status_page.has_copied_a_file.load(Relaxed)
                    && self.attempts < STARTS_ON_A_FILE => {}
            (None, None) => return Err(hang(self.isolation.timeout, status_page, self.played, Some(child.pid)).into()),
        }
        self.attempts += 1;
        // The last attempt goes ahead, so that an allocator which always hangs is found to.
        let probes_locks = matches!(self.work, Work::Run(_)) && self.attempts < STARTS;
        self.attempt = self.isolation.attempt(&self.work, probes_locks)?;
        Ok(None)
    }
}

/// Uses the global allocator and starts a thread, as every job will.
fn take_common_locks() {
    let allocate = || (3..18).for_each(|power| drop(std::hint::black_box(Vec::<u8>::with_capacity(1 << power))));
    allocate();
    _ = std::thread::Builder::new().spawn(allocate).map(std::thread::JoinHandle::join);
}
