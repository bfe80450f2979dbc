//! Playing one operation at a time, in an exact order, on real threads.
//!
//! This is how a check reaches what free-running threads cannot be made to do: calls from a thread's
//! destructors, a system that refuses memory, and a thread that is preempted inside the allocator.

mod blocks;
mod calls;
mod exploration;
mod explore;
mod log;
mod monitor;
mod pass;
mod player;
mod points;
mod policy;
mod probes;
mod replay;
mod slots;
mod source;
mod steps;
mod thread_table;
mod threads;
mod turn;

pub(crate) use exploration::{Exploration, Ownership, StablePhase};
pub(crate) use log::script_of_log;
pub(crate) use source::{Loader, Ordered, Source};
pub(crate) use steps::{Step, Steps};
