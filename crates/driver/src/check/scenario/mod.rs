//! The situations that a check puts an allocator in. A new one is a file here, and a line in the table.

mod alignments;
mod edge_sizes;
mod error_codes;
mod first_allocations;
mod fork;
mod growth;
mod random;
mod thread_exits;
mod usable_size;
pub(super) mod workload;
mod writer;

use std::time::Duration;

use super::limits::Limits;
use super::trial::{BRIEF, Trial};
use crate::cell::Test;
use crate::event::Event;
use crate::host::Host;
use crate::random::Random;
use crate::settings::Settings;
use crate::workload::profile::{Length, Profile};
use crate::workload::sequence::Sequence;
use crate::workload::{DEFAULT_HEAP_SIZE, Recipe, Shape};

pub(super) const RANDOM: Scenario = random::SCENARIO;
pub(super) const FORK: Scenario = fork::SCENARIO;

/// What follows the built-in workloads in each round.
pub(super) const TABLE: &[Scenario] = &[
    first_allocations::SCENARIO,
    thread_exits::SCENARIO,
    edge_sizes::SCENARIO,
    alignments::RUST,
    alignments::POSIX_MEMALIGN,
    alignments::ALIGNED_ALLOC,
    usable_size::SCENARIO,
    error_codes::SCENARIO,
    growth::SMALL,
    growth::LARGE,
    growth::REMOTE,
    growth::THREAD_EXITS,
];

/// One situation. It knows nothing of the time that a check has, or of other scenarios.
pub(super) struct Scenario {
    pub(super) name: &'static str,
    #[expect(dead_code, reason = "nothing lists the scenarios yet")]
    pub(super) exposes: &'static str,
    pub(super) needs: &'static [Need],
    pub(super) cadence: Cadence,
    pub(super) trials: fn(&mut Context) -> Vec<Trial>,
}

/// What a scenario needs of a subject, or of the check.
#[derive(Clone, Copy)]
pub(super) enum Need {
    C,
    Rust,
    PosixMemalign,
    AlignedAlloc,
    UsableSize,
    Unbounded,
    Threads,
    ForkSafety,
}

/// How often a scenario is worth playing.
#[derive(Clone, Copy)]
pub(super) enum Cadence {
    /// No seed changes it.
    Once,
    /// It is slow.
    SomeRounds,
    EveryRound,
}

/// What a scenario makes its trials from.
pub(super) struct Context<'c, 'a> {
    pub(super) host: &'c Host<'c, 'a>,
    pub(super) settings: &'c Settings,
    pub(super) seed: u64,
    pub(super) random: Random,
    pub(super) growth_test: Test,
}

impl Context<'_, '_> {
    /// One of the thread counts that the user asked for, or else of `usual`.
    fn threads(&mut self, usual: &[usize]) -> usize {
        self.random.pick(if self.settings.threads.is_empty() { usual } else { &self.settings.threads })
    }

    pub(super) fn heap_size(&self) -> u64 {
        self.settings.heap_size.unwrap_or(DEFAULT_HEAP_SIZE)
    }

    fn limits(&self) -> Limits {
        self.limits_at(self.heap_size())
    }

    /// If the allocator's bounds cannot be found, the next trial says why.
    pub(super) fn limits_at(&self, heap_size: u64) -> Limits {
        let bounds = self.host.bounds(heap_size).ok().flatten();
        Limits {
            largest: bounds.map_or(u64::MAX, |bounds| bounds.largest),
            total: bounds.map(|bounds| bounds.total),
            max_align: self.host.allocator.promises.max_align.map_or(u64::MAX, |align| align as u64),
        }
    }

    fn profile(&self, profile: Profile) -> Trial {
        let shape = Shape { threads: profile.threads, seed: self.seed, length: None, heap_size: self.heap_size() };
        Trial { recipe: Recipe::Profile(profile), shape, test: Test::Verify, budget: BRIEF }
    }

    /// `None` if the limits have left no call in it.
    fn script(&self, events: Vec<Event>) -> Option<Trial> {
        let recipe = Recipe::Sequence(Sequence::of_script(&events.into()).ok()?.into());
        let shape = Shape { threads: 1, seed: self.seed, length: Some(Length::Ops(1)), heap_size: self.heap_size() };
        Some(Trial { recipe, shape, test: Test::Verify, budget: Duration::from_secs(60) })
    }
}
