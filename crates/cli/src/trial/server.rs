//! A program that runs for as long as a client needs it.

use std::fs::File;
use std::time::{Duration, Instant};

use rustix::process::{Signal, kill_process};

use super::stop::{Stop, with_last_lines};
use super::watch::TICK;
use crate::launch::tree::Tree;
use crate::launch::{Ending, Process, last_lines};

/// A server gets this long to end after `SIGTERM`.
const GRACE: Duration = Duration::from_secs(2);

pub(super) struct Server {
    pub(super) process: Process,
    pub(super) log: File,
}

impl Server {
    pub(super) fn failure(&self, what: impl std::fmt::Display) -> Stop {
        Stop::Failed(with_last_lines(format!("the server {what}"), &last_lines(&self.log)))
    }

    /// A server may end by itself, as when it is told to or becomes a daemon, but only with success.
    pub(super) fn ensure_sound(&mut self, wait: Duration) -> Result<(), Stop> {
        match self.process.end_within(wait) {
            None | Some((Ending::Exit(0), _)) => Ok(()),
            Some((ending, _)) => Err(self.failure(ending)),
        }
    }

    /// Asks the server to end. Any exit status is accepted then, but a crash is a failure.
    pub(super) fn stop(&mut self, tree: &Tree) -> Result<(), Stop> {
        for member in tree.living() {
            _ = kill_process(member, Signal::TERM);
        }
        let deadline = Instant::now() + GRACE;
        while !tree.living().is_empty() && Instant::now() < deadline {
            std::thread::sleep(TICK / 2);
        }
        match self.process.end_within(TICK) {
            Some((ending @ Ending::Signal(number), _)) if number != libc::SIGTERM => Err(self.failure(ending)),
            _ => Ok(()),
        }
    }
}
