//! The passes over a plan. Each runs on a fresh subject, in a process of its own.

mod capacity;
mod fork_beside;
mod fork_growing;
mod forking;
mod growth;
#[cfg(feature = "full")]
mod memory;
mod pass;
mod questions;
#[cfg(feature = "full")]
mod soak;
#[cfg(feature = "full")]
mod timing;
mod verifying;

pub(crate) use capacity::Capacity;
pub(crate) use fork_beside::{ForeignLock, NEIGHBOUR_SOURCE};
#[cfg(feature = "full")]
pub(crate) use memory::Memory;
pub(crate) use pass::Pass;
pub(crate) use questions::{Answer, PLENTY, PLENTY_OF_BLOCKS, Question, bisect};
#[cfg(feature = "full")]
pub(crate) use soak::{SoakSample, Soaked};
#[cfg(feature = "full")]
pub(crate) use timing::{Latencies, Throughput};
pub(crate) use verifying::{Checks, Verified};
