//! A fault's script, and how well it reproduces.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A fault cut down to a few lines.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shrunk {
    /// The script's text. Blocks that it leaves live are freed at its end.
    pub script: String,
    /// The number of its operations. Holding a thread and resuming it are none.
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
    /// For a fault in a C library that needs no chosen schedule, the text of a program that shows it.
    pub c_program: Option<String>,
    /// For a fault in a Rust allocator that needs no chosen schedule, the text of a `#[test]` that shows it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rust_test: Option<String>,
    /// For a race, where its threads are held and what the others do meanwhile.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schedule: Option<String>,
}

/// How it reproduces, and the script if that is short.
impl fmt::Display for Shrunk {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 30;
        write!(out, "shrunk to {} operation{}", self.operations, if self.operations == 1 { "" } else { "s" })?;
        out.write_str(if self.needs_concurrency { "; it needs concurrency" } else { " on one thread" })?;
        out.write_str(if self.looped { ", in a loop" } else { "" })?;
        if let Some(size) = self.heap_size {
            write!(out, ", on a heap of {size} bytes")?;
        }
        if self.tries > 1 {
            write!(out, ", and reproduced in {} of {} tries", self.reproduced, self.tries)?;
        }
        out.write_str(" (what it leaves live is freed at its end)")?;
        if self.operations <= SHOWN {
            self.script.lines().try_for_each(|line| write!(out, "\n    {line}"))?;
        }
        Ok(())
    }
}
