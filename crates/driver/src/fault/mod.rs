//! What a failed check reports.

mod kind;
mod rule;
mod shrunk;

use std::fmt;

pub use kind::FaultKind;
pub(crate) use rule::{Rule, Waived};
use serde::{Deserialize, Serialize};
pub use shrunk::Shrunk;

use crate::event::Event;

/// A broken promise, with all that is known of it.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fault {
    /// Which promise.
    pub kind: FaultKind,
    /// What happened: the thread, the operation, the addresses and the bytes.
    pub message: String,
    /// The path of a script that shows it.
    pub reproducer: Option<String>,
    /// The thread that met it.
    pub thread: Option<usize>,
    /// That thread's step in its plan, from 0.
    pub operation: Option<u64>,
    /// The command that runs it again.
    pub command: Option<String>,
    /// The shortest script that was found to show it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shrunk: Option<Box<Shrunk>>,
    /// Why there is no script, where there is none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub no_script: Option<String>,
    /// For a crash or a hang, the allocator's stack: a frame a line, the innermost first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stack: Vec<String>,
    /// What the check left out from then on, so as to go on looking.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workaround: Option<String>,
    /// The option that would accept it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub accept: Option<String>,
    /// The lesser faults of the same check, where this one is returned for them all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub others: Vec<Fault>,
    #[serde(default, skip_serializing_if = "Evidence::is_empty")]
    pub(crate) evidence: Evidence,
}

/// What a fault carries from the process that met it to the one that explains it. No result holds any.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Evidence {
    /// The rule that was broken, if it is one that can be waived.
    pub(crate) rule: Option<Rule>,
    /// The alignment that a misaligned block has.
    pub(crate) alignment: Option<usize>,
    /// Whether a crash was an access to a bad address.
    pub(crate) is_a_bad_access: bool,
    /// The stacks of the threads that crashed or hung.
    pub(crate) stacks: Vec<Stack>,
    /// What was really played, where that was decided during the play.
    pub(crate) script: Option<Vec<Event>>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stack {
    /// Whether its thread was known to be inside a call of the allocator.
    pub(crate) in_call: bool,
    /// Each frame's file, and its address as that file counts them.
    pub(crate) frames: Vec<(String, u64)>,
}

impl Evidence {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

impl Fault {
    pub(crate) fn new(kind: FaultKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            reproducer: None,
            thread: None,
            operation: None,
            command: None,
            shrunk: None,
            no_script: None,
            stack: Vec::new(),
            workaround: None,
            accept: None,
            others: Vec::new(),
            evidence: Evidence::default(),
        }
    }

    pub(crate) fn breaking(mut self, rule: Rule) -> Self {
        self.evidence.rule = Some(rule);
        self
    }

    pub(crate) fn shown_by(mut self, script: Vec<Event>) -> Self {
        self.evidence.script = Some(script);
        self
    }

    /// The lines that follow its message: the stack, the schedule, and the script or why there is none.
    pub(crate) fn account(&self) -> Vec<String> {
        let mut lines: Vec<String> = self.stack.iter().map(|frame| format!("    {frame}")).collect();
        if let Some(shrunk) = &self.shrunk {
            lines.extend(shrunk.schedule.clone());
            let text = shrunk.to_string();
            let mut shown = text.lines();
            lines.extend(shown.next().map(str::to_owned));
            lines.extend(shown.enumerate().map(|(index, line)| match self.cites(index, shrunk) {
                true => format!("{line}  # operation {index}"),
                false => line.to_owned(),
            }));
        }
        lines.extend(self.no_script.iter().map(|reason| format!("no script: {reason}")));
        lines.extend(self.workaround.iter().map(|workaround| format!("the check went on, and {workaround}")));
        lines
    }

    fn write_account(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.kind, self.message)?;
        for line in self.account() {
            write!(out, "\n{line}")?;
        }
        if let Some(command) = &self.command {
            write!(out, "\nrun it again: {command}")?;
        }
        match &self.accept {
            Some(method) if method.starts_with('.') => write!(out, "\nto accept it, check with: Check::new(){method}"),
            Some(option) => write!(out, "\nto accept it: {option}"),
            None => Ok(()),
        }
    }

    /// Whether the message names a line of a script that is too long to count at a glance.
    fn cites(&self, index: usize, shrunk: &Shrunk) -> bool {
        // A hang's message, and that of a script in a loop, count the operations of another play.
        let counts_lines = self.kind != FaultKind::Hang && !shrunk.looped;
        counts_lines && shrunk.script.lines().count() > 3 && self.message.contains(&format!("operation {index} "))
    }

    /// Says which operation of a script met it. Past the script's end come the frees of what is left.
    pub(crate) fn in_script(self, events: &[Event], index: usize) -> Self {
        let Some(event) = events.get(index) else {
            return Self { message: format!("at the script's end: {}", self.message), ..self };
        };
        self.during(event.thread as usize, index as u64, event.action)
    }

    /// Says who was doing what.
    pub(crate) fn during(self, thread: usize, operation: u64, what: impl fmt::Display) -> Self {
        let message = format!("thread {thread}, operation {operation} ({what}): {}", self.message);
        Self { message, thread: Some(thread), operation: Some(operation), ..self }
    }
}

/// The lines that follow a fault's message.
pub fn fault_account(fault: &Fault) -> Vec<String> {
    fault.account()
}

/// Every fault's account comes before the first test, since a test is long.
impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_account(out)?;
        for other in &self.others {
            out.write_str("\n\n")?;
            other.write_account(out)?;
        }
        for fault in std::iter::once(self).chain(&self.others) {
            if let Some(test) = fault.shrunk.as_ref().and_then(|shrunk| shrunk.rust_test.as_ref()) {
                write!(out, "\n\nthe `{}` as a test that needs only the allocator:\n\n{test}", fault.kind)?;
            }
        }
        Ok(())
    }
}

/// The same as `Display`, because `unwrap` in a test prints this.
impl fmt::Debug for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl std::error::Error for Fault {}
