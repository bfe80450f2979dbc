//! What every pass has.

use std::time::{Duration, Instant};

use crate::engine::factory::{Factory, Subject};
use crate::engine::observer::Observer;
use crate::engine::thread_pool::{Overseer, ThreadPool};
use crate::plan::Plan;
use crate::system::child::MOMENT;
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
pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(100);

impl<'a> Pass<'a> {
    /// The subject, and the resident bytes that building it took.
    pub(in crate::engine) fn subject(&self) -> Result<(Box<dyn Subject + 'a>, u64), Failure> {
        let start_up_bytes = self.factory.start_up_bytes();
        if self.link.is_in_a_child() && start_up_bytes.is_none() {
            crate::system::resident::release_spare_pages();
        }
        let before = Resident::read()?.now;
        let subject = self.factory.build(self.heap_size).map_err(Failure::Unable)?;
        self.link.status_page.beat();
        Ok((subject, start_up_bytes.unwrap_or(0) + Resident::read()?.now.saturating_sub(before)))
    }

    /// The resident bytes that are the driver's own, once its threads run.
    pub(super) fn baseline<O: Observer>(&self, pool: &mut ThreadPool<O>, subject_bytes: u64) -> Result<u64, Failure> {
        pool.play_to(|_| 0, Overseer { budget: None, every: POLL_INTERVAL, go_on: &mut || true })?;
        Ok(Resident::read()?.now.saturating_sub(subject_bytes))
    }

    /// A plan that lasts for a time never arrives, and is whole unless the memory limit stopped it.
    #[cfg(feature = "full")]
    pub(super) fn is_whole(&self, played: &crate::engine::thread_pool::Leg) -> bool {
        played.arrived || (self.plan.duration.is_some() && self.has_memory())
    }

    /// The workers stay alive and asleep meanwhile, as those of a pool do.
    #[cfg(feature = "full")]
    pub(super) fn stay_idle(&self, time: Duration) {
        let deadline = Instant::now() + time;
        while let Some(left) = deadline.checked_duration_since(Instant::now()) {
            std::thread::sleep(left.min(MOMENT));
            self.link.status_page.beat();
        }
    }

    pub(super) fn has_memory(&self) -> bool {
        Resident::read().is_ok_and(|resident| resident.now < self.memory_limit)
    }
}
