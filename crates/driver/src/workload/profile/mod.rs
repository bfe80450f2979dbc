//! Profiles: workloads described by their statistics.
//!
//! A profile is a table of groups and phases. In each phase, each group of threads works on some populations of
//! blocks. A profile that names no group has one, and one that lists no phase has one too.
//!
//! A plan is made in three steps: `layout` gives out the threads and joins them with queues, `order` draws one order
//! for all that they do, and `program` writes each thread's part of that order.

mod fingerprint;
mod generate;
mod layout;
mod order;
#[cfg(feature = "full")]
mod parse;
mod population;
mod program;
mod queue;
mod sizes;
#[cfg(all(test, feature = "full"))]
mod tests;
mod turns;

use std::time::Duration;

pub(crate) use population::{FreeOrder, Live, Population};
pub(crate) use sizes::Sizes;

use crate::plan::Touch;

/// The calls a second of a phase that needs a rate and states none.
const USUAL_RATE: u64 = 1_000_000;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Profile {
    pub(crate) name: Option<String>,
    pub(crate) description: String,
    /// `None` is one pass through the phases.
    pub(crate) length: Option<Length>,
    pub(crate) heap_size: Option<u64>,
    pub(crate) idle: Duration,
    /// Played in rotation. There is at least one.
    pub(crate) phases: Vec<Phase>,
    /// There is at least one.
    pub(crate) groups: Vec<ThreadGroup>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Length {
    Ops(u64),
    Time(Duration),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Phase {
    /// Over all threads, the change to the live set included. A lone phase has no end of its own.
    pub(crate) ops: Option<u64>,
    /// Calls a second in the latency pass, over all threads.
    pub(crate) rate: Option<u64>,
}

/// Threads that do the same work.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ThreadGroup {
    /// `None` for the one group of a profile that names none.
    pub(crate) name: Option<String>,
    pub(crate) threads: usize,
    pub(crate) roles: Roles,
    /// A thread is replaced after about this many of its ops.
    pub(crate) turnover: Option<u64>,
    pub(crate) touch: Touch,
    /// One for each phase.
    pub(crate) work: Vec<Work>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Roles {
    Alike,
    /// Even threads only allocate, and each one's neighbour only frees.
    ProducerConsumer,
    /// One thread at a time frees the last one's blocks and allocates the live set anew, while the others sleep.
    /// Only a profile's sole group can have these.
    InTurn,
}

/// What a group does in one phase.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Work {
    /// The calls on its blocks, whoever frees them, against those of the other groups.
    pub(crate) weight: f64,
    /// The same number in every phase. A group that only frees has none.
    pub(crate) populations: Vec<Population>,
}

impl Work {
    /// The weight, if any population is replaced at all.
    fn active_weight(&self) -> f64 {
        if self.populations.iter().any(|population| population.share > 0.0) { self.weight } else { 0.0 }
    }
}

impl Profile {
    /// Threads that all churn one population.
    pub(crate) fn new(threads: usize, length: Option<Length>, population: Population) -> Self {
        Self::with_phases(threads, length, vec![(Phase::default(), population)])
    }

    pub(crate) fn with_phases(threads: usize, length: Option<Length>, phases: Vec<(Phase, Population)>) -> Self {
        let (phases, populations): (Vec<Phase>, Vec<Population>) = phases.into_iter().unzip();
        let work = populations.into_iter().map(|only| Work { weight: 1.0, populations: vec![only] }).collect();
        let group =
            ThreadGroup { name: None, threads, roles: Roles::Alike, turnover: None, touch: Touch::default(), work };
        let description = String::new();
        Self { name: None, description, length, heap_size: None, idle: Duration::ZERO, phases, groups: vec![group] }
    }

    pub(crate) fn with_turnover(mut self, turnover: Option<u64>) -> Self {
        self.groups.iter_mut().for_each(|group| group.turnover = turnover);
        self
    }

    pub(crate) fn with_roles(mut self, roles: Roles) -> Self {
        self.groups.iter_mut().for_each(|group| group.roles = roles);
        self
    }

    pub(crate) fn threads(&self) -> usize {
        self.groups.iter().map(|group| group.threads).sum()
    }

    /// The roles that all threads are divided by.
    pub(crate) fn roles(&self) -> Roles {
        if let [only] = &self.groups[..] { only.roles } else { Roles::Alike }
    }

    fn populations(&self) -> impl Iterator<Item = &Population> {
        self.groups.iter().flat_map(|group| &group.work).flat_map(|work| &work.populations)
    }

    /// Whether threads have unlike work, and so need barriers to stay in the same phase.
    pub(crate) fn has_barriers(&self) -> bool {
        self.groups.len() > 1 || self.populations().any(|population| population.threads.is_some())
    }

    fn has_one_rate(&self) -> bool {
        self.phases.iter().all(|phase| phase.rate == self.phases[0].rate)
    }

    /// The mean rate over the phases, if any is paced.
    pub(crate) fn rate(&self) -> Option<u64> {
        if self.has_one_rate() {
            return self.phases[0].rate;
        }
        let ops = |phase: &Phase| phase.ops.unwrap_or(0).max(1) as f64;
        let seconds: f64 = self.phases.iter().map(|phase| ops(phase) / phase.rate.unwrap_or(USUAL_RATE) as f64).sum();
        Some((self.phases.iter().map(ops).sum::<f64>() / seconds).round().max(1.0) as u64)
    }

    /// Each group's threads when there are `total` in all, which is at least one for each group. Groups keep their
    /// proportions, except that a lone thread, such as a main or a background one, stays alone.
    fn threads_of_groups(&self, total: usize) -> Vec<usize> {
        let all_are_lone = self.groups.iter().all(|group| group.threads == 1);
        let mut counts = vec![1; self.groups.len()];
        for _ in self.groups.len()..total {
            let growing = (0..counts.len()).filter(|&index| all_are_lone || self.groups[index].threads > 1);
            let fullness = |index: usize| (counts[index] as f64 + 0.5) / self.groups[index].threads as f64;
            let emptiest = growing.min_by(|&one, &other| fullness(one).total_cmp(&fullness(other)));
            counts[emptiest.unwrap_or(0)] += 1;
        }
        counts
    }

    pub(crate) fn needs_bounded_heap(&self) -> bool {
        self.populations().any(|population| matches!(population.live, Live::ShareOfHeap(_)))
    }

    /// The highest sum that any phase has of `figure`, which is given a population and its group's threads.
    fn peak(&self, threads: usize, figure: impl Fn(&Population, usize) -> u64) -> u64 {
        let counts = self.threads_of_groups(threads);
        let in_phase = |phase: usize| {
            let each = self.groups.iter().zip(&counts).flat_map(|(group, &threads)| {
                group.work[phase].populations.iter().map(move |population| (population, threads))
            });
            each.map(|(population, threads)| figure(population, threads)).fold(0, u64::saturating_add)
        };
        (0..self.phases.len()).map(in_phase).max().unwrap_or(0)
    }

    /// About how many blocks are live at the peak, on a heap with no bound.
    pub(crate) fn live_blocks(&self, threads: usize) -> u64 {
        self.peak(threads, |population, _| population.live_blocks(0) + population.queued_blocks())
    }

    /// About how many bytes are live at the peak.
    pub(crate) fn live_bytes(&self, threads: usize, heap_size: u64) -> u64 {
        self.peak(threads, |population, threads| population.live_bytes(threads, heap_size))
    }
}
