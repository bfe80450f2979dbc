//! One allocator on one plan: whether it applies, and each pass in its own process.

pub(crate) mod ordered;

use std::time::Duration;

use crate::allocator::Threads;
#[cfg(feature = "full")]
use crate::engine::passes::Soaked;
use crate::engine::passes::{Checks, ForeignLock, Verified};
use crate::engine::{GrowthLimits, HUGE, Terms};
use crate::fault::{Fault, FaultKind, Rule};
use crate::host::Host;
use crate::host::bounds::{Bounds, is_address_space_limited};
use crate::host::task::{self, TaskRequest};
use crate::plan::Plan;
use crate::results::{Run, Verdict};
use crate::system::link::Failure;
use crate::workload::profile::Roles;
use crate::workload::{Recipe, Shape};

pub(crate) const NOTHING_SERVED: &str = "no allocation succeeded, so nothing was checked";

#[derive(Clone, Copy)]
pub(crate) struct Cell<'c, 'a> {
    pub(crate) host: Host<'c, 'a>,
    pub(crate) recipe: &'c Recipe,
    pub(crate) shape: Shape,
    pub(crate) plan: &'c Plan,
    pub(crate) bounds: Bounds,
}

/// A way to look for faults.
#[derive(Clone, Copy)]
pub(crate) enum Test {
    Verify,
    Growth(GrowthLimits),
    Fork(Option<ForeignLock>),
    /// The heap grows by blocks of this size.
    ForkWhileGrowing(usize),
    ErrorCodes,
}

impl Cell<'_, '_> {
    /// Finds the allocator's bounds, and says why if the cell does not apply.
    pub(crate) fn prepare(&mut self) -> Result<(), Failure> {
        let skip = |reason: String| Err(Failure::Unable(reason));
        if self.host.allocator.capabilities.threads == Threads::One && self.plan.has_threads() {
            return skip("the allocator is for one thread".to_owned());
        }
        self.bounds = self.host.bounds(self.shape.heap_size)?;
        if let Recipe::Profile(profile) = self.recipe {
            if profile.roles() == Roles::ProducerConsumer && self.plan.programs.len() < 2 {
                return skip("a producer and a consumer need two threads".to_owned());
            }
            match self.bounds.total {
                _ if !profile.needs_bounded_heap() => {}
                None => return skip("the workload fills a bounded heap, and this has no bound".to_owned()),
                Some(_) if self.bounds.holds_the_driver => {
                    return skip("the workload fills the heap, which the driver's own memory comes from".to_owned());
                }
                Some(total) if total > self.shape.heap_size => {
                    return skip(format!("the workload fills a smaller heap; pass --heap-size {total}"));
                }
                _ => {}
            }
        }
        match self.host.allocator.promises.max_align {
            Some(most) if self.plan.max_align.bytes() > most => Err(too_aligned(self.plan.max_align.bytes(), most)),
            _ => Ok(()),
        }
    }

    pub(crate) fn pass<R: TaskRequest>(&self, request: R, budget: Duration) -> Result<R::Output, Failure> {
        self.host.run(request, self.plan.clone(), self.shape.heap_size, budget)
    }

    /// Verifies on a perturbed schedule, or runs another test.
    pub(crate) fn test(&self, test: Test, budget: Duration) -> Result<Verified, Failure> {
        let live_bytes = self.recipe.live_bytes(self.shape.threads, self.shape.heap_size);
        let largest = self.host.suppressions.max_size.unwrap_or(u64::MAX);
        let timeout = self.host.settings.timeout / 2;
        match test {
            Test::Verify => self.verify(budget, Some(self.shape.seed)),
            Test::Growth(limits) => self.pass(task::Growth { live_bytes, limits }, budget),
            Test::Fork(None) => self.pass(task::Fork { largest, timeout }, budget),
            Test::Fork(Some(lock)) => self.pass(task::ForkBeside { lock, largest, timeout }, budget),
            Test::ForkWhileGrowing(size) => self.pass(task::ForkWhileGrowing { size, timeout }, budget),
            // No script shows these calls, so the message must.
            Test::ErrorCodes => self.pass(task::ErrorCodes {}, budget).map_err(|mut failure| {
                if let Failure::Fault(Fault { kind: FaultKind::Crash | FaultKind::Hang, message, .. }) = &mut failure {
                    *message +=
                        ", in free(NULL), realloc(NULL, 1), or posix_memalign with a bad alignment or a huge size";
                }
                failure
            }),
        }
    }

    /// Verifies and times one pass that lasts for `time`. Its samples go to the host's `watch`.
    #[cfg(feature = "full")]
    pub(crate) fn soak(&self, time: Duration, rate: Option<u64>) -> Result<Soaked, Failure> {
        let checks = checks(&self.host, self.shape.heap_size, self.plan.has_threads())?;
        let mut plan = self.plan.clone();
        plan.programs.iter_mut().for_each(|program| program.warm = program.filled);
        self.host.run(task::Soak { checks, rate }, plan, self.shape.heap_size, time)
    }

    pub(crate) fn verify(&self, budget: Duration, yield_seed: Option<u64>) -> Result<Verified, Failure> {
        let checks = Checks { yield_seed, ..checks(&self.host, self.shape.heap_size, self.plan.has_threads())? };
        let verified = self.pass(task::Verify { checks }, budget);
        verified.map_err(|failure| {
            if self.plan.widens && !self.plan.has_threads() { blame_usable_size(failure) } else { failure }
        })
    }
}

/// What the allocator is held to.
fn checks(host: &Host, heap_size: u64, has_threads: bool) -> Result<Checks, Failure> {
    /// An unbounded heap owes requests up to the first of these, and up to the second unless it has a limit of its own.
    const ORDINARY: (u64, u64) = (1 << 20, 64 << 20);
    let bounds = host.bounds(heap_size)?;
    let suppressions = host.suppressions;
    // A heap that cannot give a page is not one for ordinary programs.
    let is_unbounded = bounds.total.is_none() && bounds.largest >= 4096 && !is_address_space_limited();
    let terms = Terms {
        region: host.allocator.region.clone(),
        min_align: [suppressions.min_align, suppressions.max_align].into_iter().flatten().min().unwrap_or(usize::MAX),
        must_serve: if is_unbounded { bounds.largest.clamp(ORDINARY.0, ORDINARY.1) as usize } else { 0 },
        sparse_from: HUGE,
        waived: suppressions.waived,
        ..Terms::new(host.allocator.promises.contract)
    };
    // The C library keeps some blocks of its own for threads that have ended.
    let is_judged = suppressions.waived.enforces(Rule::Capacity)
        && !suppressions.is_arena
        && !(has_threads && host.serves_the_c_library(has_threads));
    Ok(Checks { terms, capacity: bounds.capacity().filter(|_| is_judged), yield_seed: None })
}

fn too_aligned(needed: usize, promised: usize) -> Failure {
    Failure::Unable(format!("the workload needs alignment {needed}, and this heap promises {promised}"))
}

/// Bytes that are reported as usable, and are not, belong to something else.
fn blame_usable_size(failure: Failure) -> Failure {
    match failure {
        Failure::Fault(fault)
            if matches!(fault.kind, FaultKind::Overlap | FaultKind::Corruption | FaultKind::Crash) =>
        {
            let message = format!("after writing all the bytes that a block is said to have: {}", fault.message);
            Fault { kind: FaultKind::UsableSize, message, ..fault }.into()
        }
        other => other,
    }
}

impl Run {
    /// Counts a pass that found nothing.
    pub(crate) fn add_verified(&mut self, verified: &Verified) {
        self.plans += 1;
        self.verified_ops += verified.ops;
        self.peak_live_bytes = self.peak_live_bytes.max(verified.peak_live);
        self.holds += verified.holds;
        if self.warnings.is_empty() {
            self.warnings.extend(verified.warning.clone());
        }
        if verified.served > 0 && self.verdict != Verdict::Fail {
            self.verdict = Verdict::Pass;
            self.reason = None;
        } else if self.verdict == Verdict::Skipped {
            self.reason = Some(NOTHING_SERVED.to_owned());
        }
    }

    pub(crate) fn skip(&mut self, reason: String) {
        self.verdict = Verdict::Skipped;
        self.reason = Some(reason);
    }

    /// Files a pass that gave no result. `command` runs it again.
    pub(crate) fn add_failure(&mut self, failure: Failure, command: String) {
        match failure {
            Failure::Fault(fault) => {
                self.verdict = Verdict::Fail;
                self.reason = None;
                self.fault = Some(Fault { command: Some(command), ..fault });
            }
            Failure::Unable(reason) => self.skip(reason),
            Failure::SystemRefused(reason) => {
                self.skip(reason);
                self.was_refused = true;
            }
            Failure::OverTheLimit => self.skip("it was stopped at the memory limit".to_owned()),
            Failure::GaveUp(words) => self.skip(format!("the allocator gave up: {words}")),
            Failure::TrapBlocked => self.skip("a thread blocks the signal of breakpoints".to_owned()),
            Failure::Interrupted => {}
        }
    }
}
