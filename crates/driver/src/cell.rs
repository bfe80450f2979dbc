//! One allocator on one plan: whether it applies, and each pass in its own process.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::allocator::Allocator;
use crate::allocator::reach::Bounds;
use crate::engine::passes::{Checks, Pass, Verified};
use crate::plan::Plan;
use crate::results::{Run, Verdict};
use crate::settings::Settings;
use crate::system::isolate::Failure;
use crate::workload::Workload;

pub(crate) struct Cell<'c, 'a> {
    pub(crate) settings: &'c Settings,
    pub(crate) allocator: &'c Allocator<'a>,
    pub(crate) plan: &'c Plan,
    pub(crate) heap_size: u64,
    pub(crate) bounds: Option<Bounds>,
}

/// Remembers an allocator's bounds at each heap size, since finding them takes a process or more.
#[derive(Default)]
pub(crate) struct KnownBounds(Vec<(u64, Result<Option<Bounds>, Failure>)>);

impl KnownBounds {
    pub(crate) fn get(
        &mut self,
        allocator: &Allocator,
        heap_size: u64,
        settings: &Settings,
    ) -> Result<Option<Bounds>, Failure> {
        let key = if allocator.extent == crate::allocator::Extent::HeapSize { heap_size } else { 0 };
        if let Some((_, known)) = self.0.iter().find(|&&(size, _)| size == key) {
            return known.clone();
        }
        let found = allocator.bounds(heap_size, &settings.isolation());
        self.0.push((key, found.clone()));
        found
    }
}

impl Cell<'_, '_> {
    /// Says why, if the cell does not apply.
    pub(crate) fn applies(&self, workload: &Workload) -> Result<(), Failure> {
        let skip = |reason: String| Err(Failure::Unable(reason));
        if let Some(profile) = workload.profile() {
            if profile.producer_consumer && self.plan.lanes.len() < 2 {
                return skip("a producer and a consumer need two threads".to_owned());
            }
            if profile.needs_bounded_heap() && self.bounds.is_none() {
                return skip("the workload fills a bounded heap, and this one has no bound".to_owned());
            }
        }
        match self.allocator.promises.max_align {
            Some(most) if self.plan.max_align.bytes() > most => skip(format!(
                "the workload needs alignment {}, and this heap promises {most}",
                self.plan.max_align.bytes()
            )),
            _ => Ok(()),
        }
    }

    pub(crate) fn pass<T: Serialize + DeserializeOwned>(
        &self,
        budget: Duration,
        run: impl Fn(&Pass) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        self.settings.isolation().run(Some(self.plan), |link| {
            let (factory, heap_size) = (&*self.allocator.factory, self.heap_size);
            run(&Pass { link, plan: self.plan, factory, heap_size, budget, memory_limit: self.settings.memory_limit })
        })
    }

    pub(crate) fn verify(&self, budget: Duration, yield_seed: Option<u64>) -> Result<Verified, Failure> {
        let checks = Checks {
            contract: self.allocator.promises.contract,
            region: self.allocator.region.clone(),
            capacity: self.bounds.map(|bounds| bounds.largest),
            yield_seed,
        };
        self.pass(budget, |pass| pass.verify(&checks))
    }
}

impl Run {
    /// Counts a verifying pass that found nothing.
    pub(crate) fn add_verified(&mut self, verified: &Verified) {
        self.seeds += 1;
        self.verified_ops += verified.ops;
        self.peak_live_bytes = self.peak_live_bytes.max(verified.peak_live);
        if verified.served > 0 {
            (self.verdict, self.reason) = (Verdict::Pass, None);
        } else if self.verdict == Verdict::Skipped {
            self.reason = Some("no allocation succeeded, so nothing was checked".to_owned());
        }
    }

    /// Files a pass that gave no result. `command` runs it again.
    pub(crate) fn add_failure(&mut self, failure: Failure, command: impl FnOnce() -> Option<String>) {
        match failure {
            Failure::Fault(mut fault) => {
                fault.command = command();
                (self.verdict, self.fault) = (Verdict::Fail, Some(fault));
            }
            Failure::Unable(reason) => (self.verdict, self.reason) = (Verdict::Skipped, Some(reason)),
            Failure::Interrupted => {}
        }
    }
}
