//! One allocator on one plan: whether it applies, and each pass in its own process.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::allocator::reach::Bounds;
use crate::engine::passes::{Checks, Pass, Patience, Verified};
use crate::fault::{Fault, FaultKind};
use crate::host::Host;
use crate::plan::Plan;
use crate::results::{Run, Verdict};
use crate::system::link::Failure;
use crate::workload::{Recipe, Shape};

#[derive(Clone, Copy)]
pub(crate) struct Cell<'c, 'a> {
    pub(crate) host: Host<'c, 'a>,
    pub(crate) recipe: &'c Recipe,
    pub(crate) shape: Shape,
    pub(crate) plan: &'c Plan,
    pub(crate) bounds: Option<Bounds>,
}

/// A way to look for faults.
#[derive(Clone, Copy)]
pub(crate) enum Test {
    Verify,
    Growth(Patience),
    Fork,
    ErrorCodes,
}

impl Cell<'_, '_> {
    /// Finds the allocator's bounds, and says why if the cell does not apply.
    pub(crate) fn prepare(&mut self) -> Result<(), Failure> {
        let skip = |reason: String| Err(Failure::Unable(reason));
        if self.host.allocator.needs_a_fork && !self.host.settings.fork {
            return skip("this allocator can be tested only in a process of its own".to_owned());
        }
        self.bounds = self.host.bounds(self.shape.heap_size)?;
        if let Recipe::Profile(profile) = self.recipe {
            if profile.producer_consumer && self.plan.lanes.len() < 2 {
                return skip("a producer and a consumer need two threads".to_owned());
            }
            match self.bounds.filter(|_| profile.needs_bounded_heap()) {
                None if profile.needs_bounded_heap() => {
                    return skip("the workload fills a bounded heap, and this has no bound".to_owned());
                }
                Some(bounds) if bounds.holds_the_driver => {
                    return skip("the workload fills the heap, which the driver's own memory comes from".to_owned());
                }
                Some(bounds) if bounds.total > self.shape.heap_size => {
                    return skip(format!("the workload fills a smaller heap; pass --heap-size {}", bounds.total));
                }
                _ => {}
            }
        }
        match self.host.allocator.promises.max_align {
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
        self.host.run(self.plan, |link, factory| {
            let heap_size = self.shape.heap_size;
            run(&Pass {
                link,
                plan: self.plan,
                factory,
                heap_size,
                budget,
                memory_limit: self.host.settings.memory_limit,
            })
        })
    }

    /// Verifies on a perturbed schedule, or runs another test.
    pub(crate) fn test(&self, test: Test, budget: Duration) -> Result<Verified, Failure> {
        let live_bytes = self.recipe.live_bytes(self.shape.threads, self.shape.heap_size);
        match test {
            Test::Verify => self.verify(budget, Some(self.shape.seed)),
            Test::Growth(patience) => self.pass(budget, |pass| pass.growth(live_bytes, patience)),
            Test::Fork => self.pass(budget, |pass| pass.forking(self.host.settings.timeout / 2)),
            // No script shows these calls, so the message must.
            Test::ErrorCodes => self.pass(budget, |pass| pass.error_codes()).map_err(|mut failure| {
                if let Failure::Fault(Fault { kind: FaultKind::Crash | FaultKind::Hang, message, .. }) = &mut failure {
                    *message +=
                        ", in free(NULL), realloc(NULL, 1), or posix_memalign with a bad alignment or a huge size";
                }
                failure
            }),
        }
    }

    pub(crate) fn verify(&self, budget: Duration, yield_seed: Option<u64>) -> Result<Verified, Failure> {
        let checks = Checks {
            terms: crate::engine::Terms {
                region: self.host.allocator.region.clone(),
                ..crate::engine::Terms::new(self.host.allocator.promises.contract)
            },
            capacity: self.bounds.filter(|bounds| !bounds.holds_the_driver).map(Bounds::capacity),
            yield_seed,
        };
        self.pass(budget, |pass| pass.verify(&checks)).map_err(|failure| match failure {
            // Bytes that are reported as usable, and are not, belong to something else.
            Failure::Fault(fault)
                if self.plan.widens
                    && matches!(fault.kind, FaultKind::Overlap | FaultKind::Corruption | FaultKind::Crash) =>
            {
                let message = format!("after writing the bytes that malloc_usable_size reports: {}", fault.message);
                Fault { kind: FaultKind::UsableSize, message, ..fault }.into()
            }
            other => other,
        })
    }
}

impl Run {
    /// Counts a pass that found nothing.
    pub(crate) fn add_verified(&mut self, verified: &Verified) {
        self.plans += 1;
        self.verified_ops += verified.ops;
        self.peak_live_bytes = self.peak_live_bytes.max(verified.peak_live);
        if self.warnings.is_empty() {
            self.warnings.extend(verified.warning.clone());
        }
        if verified.served > 0 {
            (self.verdict, self.reason) = (Verdict::Pass, None);
        } else if self.verdict == Verdict::Skipped {
            self.reason = Some("no allocation succeeded, so nothing was checked".to_owned());
        }
    }

    /// Files a pass that gave no result. `command` runs it again.
    pub(crate) fn add_failure(&mut self, failure: Failure, command: String) {
        match failure {
            Failure::Fault(fault) => {
                (self.verdict, self.reason, self.fault) =
                    (Verdict::Fail, None, Some(Fault { command: Some(command), ..fault }));
            }
            Failure::Unable(reason) => (self.verdict, self.reason) = (Verdict::Skipped, Some(reason)),
            Failure::OverTheLimit => {
                self.add_failure(Failure::Unable("it was stopped at the memory limit".to_owned()), command)
            }
            Failure::GaveUp(words) => {
                self.add_failure(Failure::Unable(format!("the allocator gave up: {words}")), command)
            }
            Failure::TrapBlocked => {
                self.add_failure(Failure::Unable("a thread blocks the signal of breakpoints".to_owned()), command)
            }
            Failure::Interrupted => {}
        }
    }
}
