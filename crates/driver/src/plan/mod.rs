//! What each thread will do, fixed before anything is timed.
//!
//! A plan loops, so its memory does not grow with the number of ops. Threads share nothing but
//! channels, through which a block passes to the thread that will free it.

pub(crate) mod cursor;
mod epochs;
mod groups;
mod op;
mod part;
mod touch;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use epochs::{Epoch, Epochs, Part};
pub(crate) use groups::{NamedGroup, PacedPhase};
pub(crate) use op::{Kind, Op};
use serde::{Deserialize, Serialize};
pub(crate) use touch::Touch;

use crate::call::Align;

pub(crate) const MAX_THREADS: usize = 1024;
/// The end of a plan that only a clock stops.
pub(crate) const ENDLESS: u64 = u64::MAX;

/// A run of ops, played `repeats` times. It leaves the same slots occupied that it found.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Segment {
    pub(crate) ops: Range<usize>,
    pub(crate) repeats: u64,
}

/// One thread's program. A *position* counts the ops that the thread has run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ThreadProgram {
    /// Programs may share their ops, so these travel to another process by themselves.
    #[serde(skip)]
    pub(crate) ops: Arc<Vec<Op>>,
    /// The ops up to here are played once.
    pub(crate) prelude: usize,
    /// These follow, in rotation. None is empty.
    pub(crate) round: Vec<Segment>,
    pub(crate) slots: usize,
    /// The plan's channels that this thread writes and reads.
    pub(crate) outgoing: Vec<usize>,
    pub(crate) incoming: Vec<usize>,
    /// Positions at which all threads can stop together: the live set is built, the warm-up is over,
    /// and the plan is.
    pub(crate) filled: u64,
    pub(crate) warm: u64,
    pub(crate) end: u64,
    /// More such positions, the same number in every thread, ascending, for the global checks.
    pub(crate) audits: Vec<u64>,
    /// The thread is replaced after this many positions.
    pub(crate) turnover: Option<u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub(crate) programs: Vec<ThreadProgram>,
    /// The capacity of each channel.
    pub(crate) channels: Vec<usize>,
    /// The factors of each op of the kind `Product`.
    pub(crate) products: Vec<(u64, u64)>,
    /// The groups of a profile that names some. Each thread is then in one.
    pub(crate) groups: Vec<NamedGroup>,
    /// The phases of a round, unless each thread keeps one rate throughout.
    pub(crate) phases: Vec<PacedPhase>,
    /// Whether threads are replaced at all, by turnover or by `Respawn`.
    pub(crate) respawns: bool,
    /// How long an endless plan runs.
    pub(crate) duration: Option<Duration>,
    /// What a pass needs to get through it once, where a part would not stand for the whole.
    pub(crate) least_budget: Duration,
    pub(crate) max_align: Align,
    /// Whether it asks for the usable size of a block.
    pub(crate) widens: bool,
    /// The peak of requested bytes, where the workload has one order that defines it.
    pub(crate) peak_bytes: Option<u64>,
    /// What keeps the threads in step, in the replay of a trace that has several.
    pub(crate) epochs: Option<Arc<Epochs>>,
    /// Whether memory is measured in the first round alone. The repeats of a trace are there for a stable time, and
    /// leave more in an allocator's caches than the program did.
    pub(crate) has_memory_of_one_round: bool,
    pub(crate) touch: Touch,
    /// How long the threads sleep, with every block freed, before the memory that is kept is read.
    pub(crate) idle: Duration,
    /// Whether the warm-up is long enough for a steady state, so the part that counts may be played again.
    pub(crate) is_steady: bool,
    /// Whether all threads do the same work all the time, so that a timed pass may stop them anywhere.
    pub(crate) is_uniform: bool,
}

impl Plan {
    pub(crate) fn has_threads(&self) -> bool {
        self.programs.len() != 1 || self.respawns
    }

    pub(crate) fn group_of(&self, thread: usize) -> Option<&NamedGroup> {
        self.groups.iter().find(|group| group.threads.contains(&thread))
    }

    /// What this thread writes to each new block.
    pub(crate) fn touch_of(&self, thread: usize) -> Touch {
        self.group_of(thread).map_or(self.touch, |group| group.touch)
    }

    /// The position up to which memory is measured.
    pub(crate) fn end_for_memory(&self, program: &ThreadProgram) -> u64 {
        if self.has_memory_of_one_round { program.end.min(program.round_len()) } else { program.end }
    }

    /// The share of its rate that a paced pass reaches if it keeps up. The rate is the mean over a whole round, so a
    /// pass that ends within a round, or has an unpaced phase, is held only to the rate of its slowest phase.
    pub(crate) fn least_share_of_rate(&self) -> f64 {
        let is_whole = |program: &ThreadProgram| (program.end - program.warm).is_multiple_of(program.round_len());
        if self.phases.iter().all(|phase| phase.relative_rate.is_some()) && self.programs.iter().all(is_whole) {
            return 1.0;
        }
        self.phases.iter().filter_map(|phase| phase.relative_rate).fold(1.0, f64::min)
    }

    /// The whole rounds that hold the part which counts. An endless plan has one.
    pub(crate) fn timed_rounds(&self) -> u64 {
        let finite = self.programs.iter().filter(|program| program.end != ENDLESS);
        finite.map(|program| (program.end - program.warm).div_ceil(program.round_len().max(1))).max().unwrap_or(1)
    }

    /// About how many calls lie in the part that counts.
    pub(crate) fn timed_calls(&self) -> u64 {
        self.programs.iter().map(|program| program.end - program.warm).fold(0, u64::saturating_add)
    }

    /// The same plan after a warm-up of whole rounds, as long as the part that counts. A trace that
    /// is played only once is left alone, since its program started cold too.
    pub(crate) fn steadied(&self) -> Self {
        /// More than this many ops reach no steadier state, and would only use up the budget.
        const LONGEST_WARM_UP: u64 = 2_000_000;
        if self.peak_bytes.is_some() && self.programs.iter().all(|program| program.warm == 0) {
            return self.clone();
        }
        let round: u64 = self.programs.iter().map(ThreadProgram::round_len).fold(0, u64::saturating_add);
        let rounds = self.timed_rounds().min(LONGEST_WARM_UP / round.max(1));
        let later = |program: &ThreadProgram| {
            let delay = rounds * program.round_len();
            ThreadProgram { warm: program.warm + delay, end: program.end.saturating_add(delay), ..program.clone() }
        };
        Self { programs: self.programs.iter().map(later).collect(), is_steady: true, ..self.clone() }
    }
}

impl ThreadProgram {
    fn round_total(&self, count: impl Fn(&[Op]) -> u64) -> u64 {
        let each =
            self.round.iter().map(|segment| count(&self.ops[segment.ops.clone()]).saturating_mul(segment.repeats));
        each.fold(0, u64::saturating_add)
    }

    pub(crate) fn round_len(&self) -> u64 {
        self.round_total(|ops| ops.len() as u64)
    }

    pub(crate) fn round_calls(&self) -> u64 {
        self.round_total(|ops| ops.iter().filter(|op| op.is_call()).count() as u64)
    }

    pub(crate) fn op_at(&self, position: u64) -> Option<Op> {
        let Some(in_rounds) = position.checked_sub(self.prelude as u64) else {
            return Some(self.ops[position as usize]);
        };
        let mut left = in_rounds.checked_rem(self.round_len())?;
        self.round.iter().find_map(|segment| {
            let len = segment.ops.len() as u64;
            let found = (left / len < segment.repeats).then(|| self.ops[segment.ops.start + (left % len) as usize]);
            left = left.saturating_sub(len.saturating_mul(segment.repeats));
            found
        })
    }
}
