//! What a failed check reports.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Which promise an allocator broke.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FaultKind {
    /// A block is not aligned as promised.
    Misaligned,
    /// A block lies outside the heap's region.
    OutOfBounds,
    /// Two live blocks share bytes.
    Overlap,
    /// The bytes of a live block changed.
    Corruption,
    /// A realloc, successful or not, lost the block's contents.
    ReallocContents,
    /// A zeroed allocation is not zero.
    CallocNotZero,
    /// A request that no machine could meet succeeded.
    SizeOverflow,
    /// The bytes that `malloc_usable_size` reports are too few, or not all usable.
    UsableSize,
    /// The heap's own self-check failed.
    SelfCheck,
    /// The heap's blocks or counters differ from what is live.
    Accounting,
    /// With everything freed, a bounded heap refuses a request that it served when new.
    LostCapacity,
    /// Memory keeps growing under a steady live set.
    UnboundedGrowth,
    /// The process died.
    Crash,
    /// No thread made progress.
    Hang,
    /// A forked child could not allocate.
    ForkDeadlock,
    /// A call answers a bad or a null argument otherwise than its standard says.
    ErrorCode,
    /// Nothing could be checked, as when every request fails. It is never a pass.
    NotChecked,
}

impl fmt::Display for FaultKind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(out)
    }
}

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
}

/// A fault cut down to a few lines.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shrunk {
    /// The script's text. Blocks that it leaves live are freed at its end.
    pub script: String,
    /// The number of its operations.
    pub operations: usize,
    /// Whether the fault did not show on one thread.
    pub needs_concurrency: bool,
    /// Whether it shows only when the script is played over and over.
    pub looped: bool,
    /// How often the script was played at the end.
    pub tries: u32,
    /// How often it then showed the fault.
    pub reproduced: u32,
    /// The size of the heap, for an allocator that takes one.
    pub heap_size: Option<u64>,
    /// For a single-threaded fault in a C library, the text of a program that shows it.
    pub c_program: Option<String>,
}

/// How it reproduces, and the script if that is short.
impl fmt::Display for Shrunk {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 30;
        write!(out, "shrunk to {} operation{}", self.operations, if self.operations == 1 { "" } else { "s" })?;
        out.write_str(if self.needs_concurrency { "; it needs concurrency" } else { " on one thread" })?;
        out.write_str(if self.looped { ", in a loop" } else { "" })?;
        if self.tries > 1 {
            write!(out, ", and reproduced in {} of {} tries", self.reproduced, self.tries)?;
        }
        out.write_str(" (what it leaves live is freed at its end)")?;
        self.script.lines().filter(|_| self.operations <= SHOWN).try_for_each(|line| write!(out, "\n    {line}"))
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
        }
    }

    /// Says who was doing what.
    pub(crate) fn during(self, thread: usize, operation: u64, what: impl fmt::Display) -> Self {
        let message = format!("thread {thread}, operation {operation} ({what}): {}", self.message);
        Self { message, thread: Some(thread), operation: Some(operation), ..self }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.kind, self.message)?;
        self.shrunk.iter().try_for_each(|shrunk| write!(out, "\n{shrunk}"))?;
        self.command.iter().try_for_each(|command| write!(out, "\nrun it again: {command}"))
    }
}

/// The same as `Display`, because `unwrap` in a test prints this.
impl fmt::Debug for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl std::error::Error for Fault {}
