//! The host starts a child process for each job, and loads the allocator in it: preloaded or opened, with
//! breakpoints, or with system calls that can be made to fail. It does not know what the job then does.

pub(crate) mod bounds;
mod breakpoints;
mod job;
mod known;
mod probing;
pub(crate) mod program;
mod runner;
#[cfg(feature = "full")]
pub(crate) mod serve;
mod suppressions;
pub(crate) mod task;
mod trigger;

pub(crate) use known::Known;
pub(crate) use runner::{Host, Observed};
pub(crate) use suppressions::Suppressions;
pub(crate) use trigger::Trigger;
