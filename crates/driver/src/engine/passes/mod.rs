//! The passes over a plan. Each runs on a fresh subject, in a process of its own.

mod capacity;
mod fork_beside;
mod fork_growing;
mod forking;
mod growth;
#[cfg(feature = "full")]
mod memory;
mod questions;
#[cfg(feature = "full")]
mod timing;
mod verifying;

use std::time::Duration;

pub(crate) use capacity::Capacity;
pub(crate) use fork_beside::{ForeignLock, NEIGHBOUR_SOURCE};
#[cfg(feature = "full")]
pub(crate) use memory::Memory;
pub(crate) use questions::{Answer, PLENTY, PLENTY_OF_BLOCKS, Question, bisect};
#[cfg(feature = "full")]
pub(crate) use timing::{Latencies, Throughput};
pub(crate) use verifying::{Checks, Verified};

use super::crew::{Crew, Overseer};
use super::observer::Observer;
use super::{Factory, Subject};
use crate::fault::{Fault, FaultKind, Rule};
use crate::plan::Plan;
use crate::system::link::{Failure, Link};
use crate::system::resident::Resident;

/// One pass, inside its process.
pub(crate) struct Pass<'a> {
    pub(crate) link: &'a Link<'a>,
    pub(crate) plan: &'a Plan,
    pub(crate) factory: &'a dyn Factory,
    pub(crate) heap_size: u64,
    /// The pass stops after this long, and reports what it did.
    pub(crate) budget: Duration,
    /// The pass also stops when the process holds this many bytes.
    pub(crate) memory_limit: u64,
}

/// Long enough not to disturb the workers, who may need every core.
const POLL_INTERVAL: Duration = Duration::from_millis(100);

impl<'a> Pass<'a> {
    /// The subject, and the resident bytes that building it took.
    pub(super) fn subject(&self) -> Result<(Box<dyn Subject + 'a>, u64), Failure> {
        let start_up_bytes = self.factory.start_up_bytes();
        if self.link.is_in_a_child() && start_up_bytes.is_none() {
            crate::system::resident::release_spare_pages();
        }
        let before = Resident::read()?.now;
        let subject = self.factory.build(self.heap_size).map_err(Failure::Unable)?;
        self.link.board.beat();
        Ok((subject, start_up_bytes.unwrap_or(0) + Resident::read()?.now.saturating_sub(before)))
    }

    /// The resident bytes that are the driver's own, once its threads run.
    fn baseline<O: Observer>(&self, crew: &mut Crew<O>, subject_bytes: u64) -> Result<u64, Failure> {
        crew.play_to(|_| 0, Overseer { budget: None, every: POLL_INTERVAL, go_on: &mut || true })?;
        Ok(Resident::read()?.now.saturating_sub(subject_bytes))
    }

    pub(crate) fn error_codes(&self) -> Result<Verified, Failure> {
        let (subject, _) = self.subject()?;
        let calls = subject
            .check_error_codes()
            .map_err(|message| Fault::new(FaultKind::ErrorCode, message).breaking(Rule::BadArguments))?;
        Ok(Verified { ops: calls, served: subject.serves(1).into(), ..Verified::default() })
    }

    /// A plan that lasts for a time never arrives, and is whole unless the memory limit stopped it.
    #[cfg(feature = "full")]
    fn is_whole(&self, played: &super::crew::Leg) -> bool {
        played.arrived || (self.plan.duration.is_some() && self.has_memory())
    }

    fn has_memory(&self) -> bool {
        Resident::read().is_ok_and(|resident| resident.now < self.memory_limit)
    }
}
