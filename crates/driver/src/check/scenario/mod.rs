//! The situations that a check puts an allocator in. A new one is a file here, and a line in the table.

mod alignments;
mod context;
mod edge_sizes;
mod error_codes;
mod first_allocations;
mod first_calls;
mod foreign_blocks;
mod fork;
mod growth;
mod huge;
mod interface;
mod layouts;
mod need;
mod over_read;
mod random;
mod refusals;
mod regions;
mod scale;
mod schedules;
mod start_up;
mod survey;
mod thread_exits;
mod thread_life;
mod usable_size;
pub(super) mod workload;
mod writer;

pub(super) use context::Context;
use need::Need;
pub(super) use survey::Survey;

use super::trial::Trial;

/// The scenario that is played only when it is asked for.
pub(super) const FORK: &str = fork::SCENARIO.name;

/// A scenario that is short and takes little memory, so that it can be played on a heap that others use.
pub(super) const ON_THE_ORIGINAL: &str = thread_exits::SCENARIO.name;

/// The slower scenarios run in the first round, and then in one of this many.
pub(super) const SLOW_ROUNDS: u64 = 10;

/// The scenarios, in the order in which they are played: faults that are easy to read come first. The built-in
/// workloads follow the third.
pub(super) const TABLE: &[Scenario] = &[
    start_up::SCENARIO,
    error_codes::SCENARIO,
    random::SCENARIO,
    first_calls::SCENARIO,
    edge_sizes::SCENARIO,
    layouts::SCENARIO,
    regions::SCENARIO,
    layouts::HOOKS,
    alignments::RUST,
    alignments::POSIX_MEMALIGN,
    alignments::ALIGNED_ALLOC,
    usable_size::SCENARIO,
    interface::SCENARIO,
    over_read::SCENARIO,
    growth::THREAD_EXITS,
    huge::SCENARIO,
    refusals::SCENARIO,
    first_allocations::SCENARIO,
    thread_exits::SCENARIO,
    thread_life::SCENARIO,
    thread_life::LOADER,
    foreign_blocks::SCENARIO,
    schedules::SCENARIO,
    scale::BLOCKS,
    scale::THREADS,
    growth::SMALL,
    growth::LARGE,
    growth::REMOTE,
    schedules::LOST_BLOCKS,
    fork::SCENARIO,
];

/// One situation. It knows nothing of the time that a check has, or of other scenarios.
pub(super) struct Scenario {
    pub(super) name: &'static str,
    pub(super) exposes: &'static str,
    pub(super) needs: &'static [Need],
    pub(super) cadence: Cadence,
    /// The trials of one draw.
    pub(super) trials: fn(&mut Context) -> Vec<Trial>,
}

/// How often a scenario is worth playing.
#[derive(Clone, Copy)]
pub(super) enum Cadence {
    /// No seed changes the scenario, so only the first round has it.
    Once,
    /// The scenario is slow, so one round in `SLOW_ROUNDS` has it.
    SomeRounds,
    /// Every round has this many draws of the scenario.
    EveryRound(u64),
}
