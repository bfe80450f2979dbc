//! All that a check does to one allocator.

use std::time::{Duration, Instant};

use super::Check;
use crate::allocator::Allocator;
use crate::cell::{Cell, KnownBounds};
use crate::results::{Run, Verdict};
use crate::settings::Group;
use crate::workload::Shape;

pub(super) struct Campaign<'c, 'a> {
    check: &'c Check,
    allocator: &'c Allocator<'a>,
    groups: &'c [Group],
    working: &'c mut dyn FnMut(f64, &str),
    bounds: KnownBounds,
}

impl<'c, 'a> Campaign<'c, 'a> {
    pub(super) fn new(
        check: &'c Check,
        allocator: &'c Allocator<'a>,
        groups: &'c [Group],
        working: &'c mut dyn FnMut(f64, &str),
    ) -> Self {
        Self { check, allocator, groups, working, bounds: KnownBounds::default() }
    }

    pub(super) fn run(mut self) -> Vec<Run> {
        let (settings, started) = (&self.check.settings, Instant::now());
        let new_run =
            |group: &Group| Run::new(self.allocator.name(), group.workload.name(), group.shape.threads, settings.seed);
        let mut runs: Vec<Run> = self.groups.iter().map(new_run).collect();
        let budget = (self.check.duration / (2 * runs.len() as u32)).max(Duration::from_millis(20));
        'seeds: for round in 0..self.check.seeds.unwrap_or(u64::MAX) {
            for (group, run) in self.groups.iter().zip(&mut runs) {
                let spent = started.elapsed().div_duration_f64(self.check.duration);
                if settings.isolation().interrupted() || (round > 0 && self.check.seeds.is_none() && spent >= 1.0) {
                    break 'seeds;
                }
                (self.working)(spent, &format!("{} on {}", run.allocator, run.workload));
                let shape = Shape { seed: settings.seed.wrapping_add(round), ..group.shape };
                let plan = &group.recipe.plan(shape);
                let verified = self.bounds.get(self.allocator, shape.heap_size, settings).and_then(|bounds| {
                    let cell = Cell { settings, allocator: self.allocator, plan, heap_size: shape.heap_size, bounds };
                    cell.applies(&group.workload)?;
                    cell.verify(budget.max(plan.least_budget), Some(shape.seed))
                });
                match verified {
                    Ok(verified) => {
                        run.add_verified(&verified);
                        run.ops += verified.ops;
                        run.failed_allocations += verified.failed;
                    }
                    Err(failure) => run.add_failure(failure, || {
                        Some(format!(
                            "heapquake check {}",
                            settings.arguments(self.allocator.name(), &group.workload, shape)
                        ))
                    }),
                }
                if run.verdict == Verdict::Fail {
                    run.seed = shape.seed;
                    break 'seeds;
                }
            }
        }
        runs.retain(|run| run.verdict != Verdict::Skipped || run.reason.is_some());
        runs
    }
}
