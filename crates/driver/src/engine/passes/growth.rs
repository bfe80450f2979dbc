//! The pass that watches memory while threads run freely.

use std::time::Duration;

use super::pass::{POLL_INTERVAL, Pass};
use super::verifying::Verified;
use crate::engine::count::Count;
use crate::engine::growth::{GrowthLimits, Load, Watcher};
use crate::engine::signals::Signals;
use crate::engine::thread_pool::{Overseer, ThreadPool, assemble, play_only};
use crate::engine::worker::Worker;
use crate::plan::Touch;
use crate::system::link::Failure;

impl Load for ThreadPool<'_, '_, Count> {
    fn play(&mut self, time: Duration) -> Result<u64, Failure> {
        self.play_to(
            |program| program.end,
            Overseer { budget: Some(time), every: POLL_INTERVAL, go_on: &mut || true },
        )?;
        Ok(self.tally().calls)
    }

    fn play_lightly(&mut self, calls: u64) -> Result<(), Failure> {
        let goal = self.furthest() + calls;
        self.play_to(|_| goal, Overseer { budget: Some(POLL_INTERVAL), every: POLL_INTERVAL, go_on: &mut || true })
            .map(drop)
    }
}

impl Pass<'_> {
    /// The plan must be endless.
    pub(crate) fn growth(&self, live_bytes: u64, growth_limits: GrowthLimits) -> Result<Verified, Failure> {
        let (subject, _) = self.subject()?;
        let signals = Signals::new(self.plan);
        let workers = Worker::for_plan(self.plan, &signals, self.link.status_page, |_| Count(Touch::default()));
        let play = |worker: &mut Worker<_>, order| play_only(order, |limit| worker.play(&*subject, limit));
        assemble(self.plan, self.link, &signals, workers, &play, |pool| {
            let go_on = &mut || self.has_memory();
            pool.play_to(|program| program.filled, Overseer { budget: None, every: POLL_INTERVAL, go_on })?;
            // Churn of random sizes leaves holes, which a script that repeats itself does not.
            let growth_limits = GrowthLimits {
                alarming: growth_limits.alarming.max(12 * live_bytes),
                floor: 256 << 10,
                ..growth_limits
            };
            let growth = Watcher { growth_limits, live_bytes, memory_limit: self.memory_limit }.watch(pool)?;
            Ok(Verified { warning: growth.warning, slope: growth.slope, ..pool.tally().into() })
        })
    }
}
