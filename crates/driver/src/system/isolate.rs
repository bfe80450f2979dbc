//! Running a job in a forked child, so that its crash or hang is a finding, and its memory its own.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::WaitStatus;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::autopsy::{crash, hang};
use super::child::{Child, ask_a_copy, exit_child};
use super::watch::{Board, Watch};
use crate::fault::Fault;
use crate::plan::Plan;

const STARTS: u32 = 30;
const START_PATIENCE: Duration = Duration::from_millis(25);
/// A hang before this much progress is tried again, this many times.
const EARLY: u64 = 256;
const EARLY_HANGS: u32 = 1;
/// How a reason begins when a job applied, and could not be run.
pub(crate) const REFUSED: &str = "the system refused";

/// Why a job gave no result.
#[derive(Clone, Debug, Serialize, serde::Deserialize)]
pub(crate) enum Failure {
    Fault(Fault),
    /// The job could not be run, for this reason. It says nothing about the allocator.
    Unable(String),
    Interrupted,
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Unable(format!("{REFUSED} what the test needs: {error}"))
    }
}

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
}

/// A job's line to whoever started it.
pub(crate) struct Link<'a> {
    pub(crate) board: &'a Board,
    /// A child's answers, a line each. The last whole one counts.
    answers: Option<&'a File>,
}

impl Link<'_> {
    pub(crate) fn is_in_a_child(&self) -> bool {
        self.answers.is_some()
    }

    /// Asks without leaving a mark on this process, if it is a child.
    pub(crate) fn ask_aside(&self, question: impl FnOnce() -> u8) -> Option<u8> {
        if self.is_in_a_child() { ask_a_copy(question) } else { Some(question()) }
    }

    pub(crate) fn answer<T: Serialize>(&self, outcome: &Result<T, Failure>) {
        if let (Some(mut file), Ok(mut line)) = (self.answers, serde_json::to_vec(outcome)) {
            line.push(b'\n');
            _ = file.write_all(&line);
        }
    }

    /// Puts a fault on record at once, since a damaged heap may crash at any moment.
    pub(crate) fn report(&self, fault: &Fault) {
        self.answer::<()>(&Err(fault.clone().into()));
    }

    /// Ends a child with `fault`, without waiting for its threads. Otherwise returns it.
    pub(crate) fn give_up(&self, fault: Fault) -> Failure {
        if self.is_in_a_child() {
            self.report(&fault);
            exit_child();
        }
        fault.into()
    }
}

impl Isolation<'_> {
    pub(crate) fn interrupted(&self) -> bool {
        self.interrupt.is_some_and(|flag| flag.load(Relaxed))
    }

    /// Runs `job`. `plan` is what its lanes play, and names the operation in a crash or hang.
    pub(crate) fn run<T: Serialize + DeserializeOwned>(
        &self,
        plan: Option<&Plan>,
        job: impl Fn(&Link) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        if self.interrupted() {
            return Err(Failure::Interrupted);
        }
        if !self.fork {
            return self.run_here(&*Watch::new()?, plan, job);
        }
        // A fork copies the locks that other threads hold, and no one is left to release them. A
        // child that stalls at its very start may have met one, so it gets another chance.
        let has_threads = super::resident::thread_count()? > 1;
        let (mut early_hangs, mut was_killed) = (if has_threads { EARLY_HANGS } else { 0 }, false);
        for attempt in 1..=STARTS {
            let board = Watch::<Board>::new()?;
            let answers = File::from(memfd_create("answers", MemfdFlags::CLOEXEC).map_err(io::Error::from)?);
            let link = Link { board: &board, answers: Some(&answers) };
            let mut child = Child::start(&board, || {
                take_common_locks();
                // The last attempt goes ahead, so that an allocator which always hangs is found to.
                if let Some(take_locks) = self.take_locks.filter(|_| has_threads && attempt < STARTS) {
                    ask_a_copy(|| (take_locks(), 0).1);
                }
                board.beat();
                link.answer(&job(&link));
            })?;
            let ending =
                self.wait(&mut child, &board, if attempt < STARTS { START_PATIENCE * attempt } else { self.timeout })?;
            match (last_answer(&answers), ending) {
                (Some(outcome), _) => return outcome,
                _ if self.interrupted() => return Err(Failure::Interrupted),
                // That signal comes from outside, and says something of the allocator only if it comes again.
                (None, Some(status)) if status.terminating_signal() == Some(libc::SIGKILL) && !was_killed => {
                    was_killed = true
                }
                (None, Some(_)) if child.last_words().starts_with("memory allocation of") => {
                    return Err(Failure::Unable("the driver's own memory ran out".to_owned()));
                }
                (None, Some(status)) => return Err(crash(status, &board, plan, &child.last_words()).into()),
                (None, None) if board.progress() == 0 => {}
                (None, None) if board.progress() < EARLY && early_hangs > 0 => early_hangs -= 1,
                (None, None) => return Err(hang(self.timeout, &board, plan).into()),
            }
        }
        Err(Failure::Unable(format!("{REFUSED} to start a forked process in time")))
    }

    fn run_here<T>(&self, board: &Board, plan: Option<&Plan>, job: impl FnOnce(&Link) -> T) -> T {
        let timeout = self.timeout;
        let (running, stopped) = std::sync::mpsc::channel::<()>();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let mut stall = Stall::new();
                while stopped.recv_timeout(timeout / 4) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
                    if stall.length(board) > timeout {
                        // The hung threads borrow the allocator, so there is no way to return.
                        _ = writeln!(io::stderr(), "{}", hang(timeout, board, plan));
                        std::process::abort();
                    }
                }
            });
            let _running = running;
            job(&Link { board, answers: None })
        })
    }

    /// The child's status, or `None` if it hangs or the user interrupts.
    fn wait(&self, child: &mut Child, board: &Board, to_start: Duration) -> io::Result<Option<WaitStatus>> {
        let mut stall = Stall::new();
        loop {
            let status = child.poll()?;
            let stalled = stall.length(board) > if stall.progress == 0 { to_start } else { self.timeout };
            if status.is_some() || stalled || self.interrupted() {
                return Ok(status);
            }
        }
    }
}

/// Measures how long a board has stood still.
struct Stall {
    progress: u64,
    length: Duration,
    checked: Instant,
}

impl Stall {
    fn new() -> Self {
        Self { progress: 0, length: Duration::ZERO, checked: Instant::now() }
    }

    fn length(&mut self, board: &Board) -> Duration {
        // A long gap means that the watcher was suspended too, as by Ctrl-Z.
        let gap = std::mem::replace(&mut self.checked, Instant::now()).elapsed().min(Duration::from_secs(1));
        let moved = std::mem::replace(&mut self.progress, board.progress()) != self.progress;
        self.length = if moved { Duration::ZERO } else { self.length + gap };
        self.length
    }
}

/// Uses the global allocator and starts a thread, as every job will.
fn take_common_locks() {
    let allocate = || (3..18).for_each(|power| drop(std::hint::black_box(Vec::<u8>::with_capacity(1 << power))));
    allocate();
    _ = std::thread::Builder::new().spawn(allocate).map(std::thread::JoinHandle::join);
}

fn last_answer<T: DeserializeOwned>(mut answers: &File) -> Option<Result<T, Failure>> {
    let mut text = Vec::new();
    answers.rewind().and_then(|()| answers.read_to_end(&mut text)).ok()?;
    text.rsplit(|&byte| byte == b'\n').find_map(|line| serde_json::from_slice(line).ok())
}
