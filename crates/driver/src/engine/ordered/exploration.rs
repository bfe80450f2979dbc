//! The settings from which calls and preemptions are drawn.

use serde::{Deserialize, Serialize};

use crate::code::exchange::Exchange;
use crate::event::Action;

/// What an exploration draws from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Exploration {
    pub(crate) seed: u64,
    /// How many threads, and how many blocks, can be live at once.
    pub(crate) threads: usize,
    pub(crate) slots: usize,
    /// The calls in a round, after which every block is freed.
    pub(crate) calls: u64,
    /// The calls that allocate, resize or measure a block. At least one allocates.
    pub(crate) requests: Vec<Action>,
    /// A thread lives for about one of these numbers of calls. The first is for the first thread slot, and the rest
    /// for the others.
    pub(crate) lives: Vec<u64>,
    /// Some threads go on making calls from a destructor that runs after the allocator's own.
    pub(crate) late_calls: bool,
    pub(crate) ownership: Ownership,
    /// A thread makes up to this many calls in a row, and is preempted for up to this many of the others'.
    pub(crate) longest_burst: u64,
    pub(crate) longest_preemption: u64,
    /// The instructions at which threads are preempted, sorted. Each is the start of one.
    pub(crate) sites: Vec<u32>,
    /// The share of preemptions in which another thread frees every block, and then allocates anew. Pages
    /// and spans change hands in such a sweep, which random calls seldom bring about during one preemption.
    pub(crate) sweeps: f64,
    /// A thread that is preempted at one of these goes on when its word has changed and come back. They are sorted.
    pub(crate) exchanges: Vec<Exchange>,
    /// Threads fill every slot and empty every slot in turn, and a preemption lasts until all are full again.
    /// Only so does a heap overflow its caches, and give memory back while another thread wants it.
    pub(crate) fills_and_drains: bool,
    /// The breakpoints that were spent are set again after this many calls.
    pub(crate) renewal: u64,
    /// The first thread opens the library.
    pub(crate) loads: bool,
    pub(crate) stable_phase: Option<StablePhase>,
}

/// Stretches in which no thread exits, between those in which threads come and go.
///
/// A race in a thread's start or exit may only leave two threads with one heap. That does no damage
/// until one of them is preempted in the fast path, which is otherwise seldom chosen.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StablePhase {
    /// The calls in a stretch of either kind.
    pub(crate) calls: u64,
    /// The instructions at which threads are preempted then. Each is the start of one.
    pub(crate) sites: Vec<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Ownership {
    /// Any thread allocates, and frees any block.
    Shared,
    /// A thread frees its own blocks, while it has any.
    Local,
    /// The first thread allocates, and the others free.
    Producer,
}

pub(super) const START: u16 = 0;
pub(super) const EXIT: u16 = 1;
pub(super) const LOAD: u16 = 2;
pub(super) const FREE: u16 = 3;
pub(super) const DESTRUCTOR: u16 = 4;
pub(super) const FIRST_REQUEST: u16 = 5;

impl Exploration {
    /// Two threads that never exit make `requests`, and free each other's blocks. No thread is preempted until
    /// `sites` is set.
    pub(crate) fn plain(requests: Vec<Action>) -> Self {
        Self {
            seed: 0,
            threads: 2,
            slots: 48,
            calls: 500,
            requests,
            lives: vec![u64::MAX],
            late_calls: false,
            ownership: Ownership::Shared,
            longest_burst: 32,
            longest_preemption: 32,
            sites: Vec::new(),
            sweeps: 0.0,
            exchanges: Vec::new(),
            fills_and_drains: false,
            renewal: 24,
            loads: false,
            stable_phase: None,
        }
    }

    pub(super) fn most_live_bytes(&self) -> u64 {
        self.slots as u64 * self.requests.iter().filter_map(|request| request.size()).max().unwrap_or(0)
    }

    /// Every operation that it can draw, in the order of the constants above.
    pub(super) fn actions(&self) -> Vec<Action> {
        [Action::Start, Action::Exit, Action::Load, Action::FREE, Action::Destructor(2)]
            .into_iter()
            .chain(self.requests.clone())
            .collect()
    }
}
