//! What keeps the threads of a replay in step.
//!
//! A trace is cut into epochs. Within one, threads run freely. No thread starts on its part of an epoch until every
//! part of the earlier epochs has been played, and a thread with no part in an epoch is not involved in it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// The epochs of one round of a plan.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Epochs {
    /// In order. There is at least one.
    pub(crate) list: Vec<Epoch>,
    /// The parts of each thread slot, in order. Each slot has at least one.
    pub(crate) parts: Vec<Vec<Part>>,
    /// The thread slot of every part, epoch by epoch.
    pub(crate) owners: Vec<u32>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Epoch {
    /// Its entries in `owners`. The start is also the number of parts that come before it.
    pub(crate) parts: Range<u32>,
    /// The numbers of its calls, counted over all threads from the start of the round.
    pub(crate) calls: Range<u32>,
}

/// What one thread does in one epoch.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Part {
    /// Positions in the round. Only `Give`s lie between two parts: they change no live bytes, and the block that
    /// one carries may be needed long before its thread's next part.
    pub(crate) ops: Range<u32>,
    pub(crate) epoch: u32,
    pub(crate) calls: u32,
}

impl Epochs {
    /// The calls in a round.
    pub(crate) fn calls(&self) -> u64 {
        self.list.last().map_or(0, |last| last.calls.end.into())
    }
}
