//! Stresses a memory allocator from many threads, verifies every block, and measures it.
//!
//! [`check()`] is all that a test needs. [`Check`] has its options, and [`Comparison`] also measures
//! throughput, latency and memory. An [`Estimator`] says whether one is faster than another.
//! The library prints nothing. It runs on Linux.
//!
//! The default feature `full` brings comparisons, allocators by name, workload files and the built-in
//! workloads, and source lines in a crash's stack. A test that only checks builds in half the time without it.

// Much that serves the other features is left in, since gating each item would hide the code.
#![cfg_attr(not(feature = "full"), allow(dead_code, unreachable_pub, unused_imports))]

// Each module uses only those on the lines above it, and the command's test `layers` holds them to that:
//
//   call, input, random, histogram   the table of calls; reading what people type; small tools
//   plan, event, statistics          ops for each thread; operations in one order; the estimator
//   fault                            what went wrong
//   system                           clock, memory, child processes, system calls
//   code                             an allocator's machine code, and breakpoints on it
//   workload, subject, results       what is run, on what, and what comes out
//   engine, step, settings           the worker loop, the ordered player and the passes; single steps; options
//   allocator                        names and specs
//   host                             a subject in a process of its own
//   cell                             one allocator on one plan or script
//   shrink                           a fault, cut down to a script and a cause
//   comparison, check                the two things to do

mod allocator;
mod call;
mod cell;
mod check;
mod code;
#[cfg(feature = "full")]
mod comparison;
mod engine;
mod event;
mod fault;
#[cfg(feature = "full")]
mod histogram;
mod host;
mod input;
mod plan;
mod random;
mod results;
mod settings;
mod shrink;
mod statistics;
#[cfg(feature = "full")]
mod step;
mod subject;
mod system;
mod workload;

pub use allocator::{Adapter, Allocator, AnyAllocator};
pub use check::{Check, check, check_allocator, check_region};
#[cfg(feature = "full")]
pub use comparison::Comparison;
pub use fault::{Fault, FaultKind, Shrunk};
pub use input::InputError;
pub use results::{
    Cause, Coverage, Harness, HeapMap, Interval, Latency, LatencyOfSizes, Machine, MemorySample, Metric, Repeat,
    Results, Run, TailCause, Verdict,
};
pub use settings::Progress;
pub use statistics::{Estimator, Judgement, Ratio};
pub use workload::Workload;

/// What the `heapquake` command needs besides. It may change in any release.
#[doc(hidden)]
#[cfg(feature = "full")]
pub mod internal {
    pub use crate::allocator::preload::Preload;
    pub use crate::allocator::registry::{allocators, default_allocators, preloadable_allocators};
    pub use crate::allocator::spec::split_specs;
    pub use crate::allocator::stepping::StepOptions;
    pub use crate::check::{refusal, scenarios, without_guidance};
    pub use crate::comparison::pairs::{NextPair, Pairs, measure_pairs, renamed};
    pub use crate::engine::OwnTime;
    pub use crate::fault::fault_account;
    pub use crate::histogram::decode as decode_histogram;
    pub use crate::host::program::declare_serving;
    pub use crate::host::serve::{serve, serve_early};
    pub use crate::input::names::{printable, shell_word};
    pub use crate::input::text::read_text;
    pub use crate::input::units::{parse_count, parse_duration, parse_size, show_size, three_digits};
    pub use crate::results::merge::merge_all;
    pub use crate::results::outline::load_outline;
    pub use crate::results::{empty_results, estimate_apart, estimator_for};
    pub use crate::statistics::median;
    pub use crate::step::page::Page;
    pub use crate::step::{Step, StepStyle, Stepper};
    pub use crate::workload::builtin::workloads;
    pub use crate::workload::description::{Band, DescribedGroup, Description, describe};
    pub use crate::workload::fit::{Fitted, fit};
    pub use crate::workload::setting::{profile_text, split_values};
    pub use crate::workload::trace::Times;
    pub use crate::workload::trace::recording::{Call, Recorded, write_trace};
    pub use crate::workload::{Recording, recording, script_lines};
}
