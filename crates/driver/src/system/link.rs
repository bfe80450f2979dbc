//! What a job's process has of its parent, and what it can answer.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::FileExt;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::child::{ask_a_copy, exit_child};
use super::watch::StatusPage;
use crate::event::Event;
use crate::fault::Fault;

/// Why a job gave no result.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Failure {
    Fault(Fault),
    /// The job does not apply, for this reason. It says nothing about the allocator.
    Unable(String),
    /// The job applies, but the system kept it from running, as this message says.
    SystemRefused(String),
    /// The allocator ended the process with this message, in a call for which the system had refused memory.
    GaveUp(String),
    /// The process held more than it may.
    OverTheLimit,
    /// A thread that blocks every signal met a breakpoint, which ends its process.
    TrapBlocked,
    Interrupted,
}

impl Failure {
    /// Gives a fault the script that led to it, unless it has one.
    pub(crate) fn shown_by(self, events: &[Event]) -> Self {
        match self {
            Self::Fault(fault) if fault.evidence.script.is_none() => fault.shown_by(events.to_vec()).into(),
            other => other,
        }
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Fault(fault)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::SystemRefused(format!("the system refused what the test needs: {error}"))
    }
}

/// A job's line to whoever started it.
pub(crate) struct Link<'a> {
    pub(crate) status_page: &'a StatusPage,
    /// A child's answers, a line each. The last whole one counts.
    pub(crate) answers: Option<&'a File>,
}

impl Link<'_> {
    pub(crate) fn is_in_a_child(&self) -> bool {
        self.answers.is_some()
    }

    /// Asks without leaving a mark on this process, if it is a child.
    pub(crate) fn ask_in_a_copy(&self, question: impl FnOnce() -> u8) -> Option<u8> {
        if self.is_in_a_child() { ask_a_copy(question) } else { Some(question()) }
    }

    pub(crate) fn answer<T: Serialize>(&self, outcome: &Result<T, Failure>) {
        self.tell(outcome);
    }

    /// Writes a line that whoever watches the job can read while it runs.
    pub(crate) fn tell(&self, news: &impl Serialize) {
        if let (Some(mut file), Ok(mut line)) = (self.answers, serde_json::to_vec(news)) {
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

/// The whole lines from `offset` on. The file's position is shared with the child, and is left alone.
pub(super) fn lines_from(answers: &File, offset: u64) -> Vec<u8> {
    let mut text = vec![0; answers.metadata().map_or(0, |file| file.len().saturating_sub(offset)) as usize];
    let len = answers.read_at(&mut text, offset).unwrap_or(0);
    text.truncate(text[..len].iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1));
    text
}

pub(super) fn last_answer<T: DeserializeOwned>(mut answers: &File) -> Option<Result<T, Failure>> {
    let mut text = Vec::new();
    answers.rewind().and_then(|()| answers.read_to_end(&mut text)).ok()?;
    text.rsplit(|&byte| byte == b'\n').find_map(|line| serde_json::from_slice(line).ok())
}
