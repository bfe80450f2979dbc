//! The situations that a check puts an allocator in. A new one is a file here, and a line in the table.

mod alignments;
mod context;
mod definition;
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
pub(super) use definition::{Cadence, SLOW_ROUNDS, Scenario};
pub(super) use survey::Survey;

/// The scenario that is played only when it is asked for.
pub(super) const FORK: &str = fork::SCENARIO.name;

/// A scenario that is short and takes little memory, so that it can be played on a heap that others use.
pub(super) const ON_THE_ORIGINAL: &str = thread_exits::SCENARIO.name;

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
