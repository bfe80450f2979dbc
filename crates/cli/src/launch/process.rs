//! A child process whose end is timed.

use std::fmt;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{ChildStdin, Command};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, set_parent_process_death_signal, waitid};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ending {
    Exit(i32),
    Signal(i32),
}

impl fmt::Display for Ending {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Exit(status) => write!(out, "exited with status {status}"),
            Self::Signal(number) => match signal_hook::low_level::signal_name(number) {
                Some(name) => write!(out, "was killed by {name}"),
                None => write!(out, "was killed by signal {number}"),
            },
        }
    }
}

/// A child whose id stays valid until it is reaped. The [`Tree`](super::tree::Tree) that it is in reaps it at
/// the end.
pub(crate) struct Process {
    pub(crate) id: Pid,
    pub(crate) input: Option<ChildStdin>,
    started: Instant,
    end_receiver: Receiver<(Ending, Instant)>,
    end: Option<(Ending, Duration)>,
}

fn wait_for(id: Pid) -> Option<Ending> {
    let wait = || waitid(WaitId::Pid(id), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT);
    let status = rustix::io::retry_on_intr(wait).ok()??;
    status.exit_status().map(Ending::Exit).or(status.terminating_signal().map(Ending::Signal))
}

impl Process {
    pub(crate) fn start(command: &mut Command) -> io::Result<Self> {
        // The hook also makes this a real fork. A child of `vfork` would count our peak of memory as its own.
        // SAFETY: the hook makes one system call, and touches no memory.
        unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
        let (id_sender, id_receiver) = mpsc::channel();
        let (end_sender, end_receiver) = mpsc::channel();
        std::thread::Builder::new().spawn(move || {
            if let Some(ending) = id_receiver.recv().ok().and_then(wait_for) {
                _ = end_sender.send((ending, Instant::now()));
            }
        })?;
        let started = Instant::now();
        let mut child = command.spawn()?;
        let id = Pid::from_child(&child);
        _ = id_sender.send(id);
        Ok(Self { id, input: child.stdin.take(), started, end_receiver, end: None })
    }

    /// How the process ended and how long it ran, if it has ended or does so within `time`.
    pub(crate) fn end_within(&mut self, time: Duration) -> Option<(Ending, Duration)> {
        if self.end.is_none() {
            self.end = self.end_receiver.recv_timeout(time).ok().map(|(ending, at)| (ending, at - self.started));
        }
        self.end
    }

    /// Reaps a process that has ended, and is in no tree that ends soon.
    pub(crate) fn reap(self) {
        _ = waitid(WaitId::Pid(self.id), WaitIdOptions::EXITED | WaitIdOptions::NOHANG);
    }

    pub(crate) fn age(&self) -> Duration {
        self.started.elapsed()
    }
}
