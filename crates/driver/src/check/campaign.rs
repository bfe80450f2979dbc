//! All that a check does to one allocator: a round of the scenarios for each seed.

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::Instant;

use super::Check;
use super::scenario::{self, Cadence, Context, Need, Scenario, workload};
use super::trial::{BRIEF, Trial};
use crate::allocator::Extent;
use crate::cell::{Cell, Test};
use crate::engine::passes::Patience;
use crate::host::Host;
use crate::random::Random;
use crate::results::{Run, Verdict};
use crate::settings::Group;
use crate::subject::Contract;
use crate::subject::symbol::Symbol;
use crate::system::link::{Failure, REFUSED};
use crate::workload::Recipe;

/// The slower trials run in the first round, and then in one of this many.
const SLOW_ROUNDS: u64 = 10;

pub(super) struct Campaign<'c, 'a> {
    check: &'c Check,
    host: &'c Host<'c, 'a>,
    working: &'c mut dyn FnMut(f64, &str),
    runs: Vec<Run>,
    started: Instant,
    round: u64,
    seed: u64,
}

impl<'c, 'a> Campaign<'c, 'a> {
    pub(super) fn new(check: &'c Check, host: &'c Host<'c, 'a>, working: &'c mut dyn FnMut(f64, &str)) -> Self {
        Self { check, host, working, runs: Vec::new(), started: Instant::now(), round: 0, seed: check.settings.seed }
    }

    /// Goes on until the time or the seeds are spent, or a fault is found.
    pub(super) fn run(mut self, groups: &[Group]) -> Vec<Run> {
        let settings = &self.check.settings;
        let (shard, shards) = settings.shard;
        for offset in (shard as u64..self.check.seeds.unwrap_or(u64::MAX)).step_by(shards) {
            self.seed = settings.seed.wrapping_add(offset);
            let growth_test = Test::Growth(Patience::thorough(self.check.duration));
            let random = Random::new(self.seed, 0);
            let context = &mut Context { host: self.host, settings, seed: self.seed, random, growth_test };
            let round = match settings.workloads.is_empty() {
                true => self.own_round(groups, context),
                false => self.named_round(groups, context),
            };
            if round.is_break()
                || self.play(&scenario::FORK, context).is_break()
                || self.runs.iter().all(|run| run.verdict == Verdict::Skipped)
            {
                break;
            }
            self.round += 1;
        }
        self.runs
    }

    fn is_due(&self, cadence: Cadence) -> bool {
        match cadence {
            Cadence::Once => self.round == 0,
            Cadence::SomeRounds => self.round.is_multiple_of(SLOW_ROUNDS),
            Cadence::EveryRound => true,
        }
    }

    /// The user's workloads, as they are.
    fn named_round(&mut self, groups: &[Group], context: &Context) -> ControlFlow<()> {
        let budget = (self.check.duration / groups.len() as u32).max(BRIEF);
        for group in groups {
            let name = group.workload.name();
            if self.round == 0 && matches!(group.recipe, Recipe::Sequence(_)) {
                self.try_one(name, Some(group), workload::once(group, self.seed, budget))?;
            }
            self.try_one(name, Some(group), workload::whole(group, self.seed, budget))?;
            if self.is_due(Cadence::SomeRounds) && self.can_grow(context, group.shape.heap_size) {
                let growth = workload::whole(group, self.seed, budget).endless(context.growth_test, 4 * BRIEF);
                self.try_one(name, Some(group), growth)?;
            }
        }
        Continue(())
    }

    /// The built-in workloads, and all that the check makes up.
    fn own_round(&mut self, groups: &[Group], context: &mut Context) -> ControlFlow<()> {
        self.play(&scenario::RANDOM, context)?;
        for group in groups {
            self.try_one(group.workload.name(), Some(group), workload::brief(group, self.seed))?;
        }
        scenario::TABLE.iter().try_for_each(|scenario| self.play(scenario, context))
    }

    fn play(&mut self, scenario: &Scenario, context: &mut Context) -> ControlFlow<()> {
        if !self.is_due(scenario.cadence) {
            return Continue(());
        }
        let is_c = matches!(self.host.allocator.promises.contract, Contract::C { .. });
        match scenario.needs.iter().find(|&&need| !self.is_met(need, context)) {
            Some(Need::PosixMemalign | Need::AlignedAlloc | Need::UsableSize) if is_c => {
                self.cell(scenario.name, 1).reason = Some(format!("the library has no `{}`", scenario.name));
                Continue(())
            }
            Some(_) => Continue(()),
            None => {
                (scenario.trials)(context).into_iter().try_for_each(|trial| self.try_one(scenario.name, None, trial))
            }
        }
    }

    fn is_met(&self, need: Need, context: &Context) -> bool {
        let promises = self.host.allocator.promises;
        match (need, promises.contract) {
            (Need::Rust, Contract::Rust { .. }) | (Need::C, Contract::C { .. }) => true,
            (Need::PosixMemalign, Contract::C { .. }) => promises.max_align.is_none(),
            (Need::AlignedAlloc, Contract::C { defined }) => defined.has(Symbol::ALIGNED_ALLOC),
            (Need::UsableSize, Contract::C { defined }) => defined.has(Symbol::USABLE_SIZE),
            (Need::Unbounded, _) => self.can_grow(context, context.heap_size()),
            (Need::Threads, _) => self.check.settings.threads != [1],
            (Need::ForkSafety, _) => self.check.fork_safety,
            _ => false,
        }
    }

    /// A bounded heap that leaks loses capacity instead. Without a fork, resident memory is not its own.
    fn can_grow(&self, context: &Context, heap_size: u64) -> bool {
        self.check.settings.fork
            && self.host.allocator.extent != Extent::HeapSize
            && context.limits_at(heap_size).total.is_none()
    }

    fn cell(&mut self, workload: &str, threads: usize) -> &mut Run {
        let found = self.runs.iter().position(|run| run.workload == workload && run.threads == threads);
        let index = found.unwrap_or_else(|| {
            self.runs.push(Run::new(self.host.allocator.name(), workload, threads, self.seed));
            self.runs.len() - 1
        });
        &mut self.runs[index]
    }

    /// `name` is the cell that it counts towards, and `group` its workload, unless a scenario made it up.
    fn try_one(&mut self, name: &str, group: Option<&Group>, trial: Trial) -> ControlFlow<()> {
        let (check, allocator, shape) = (self.check, self.host.allocator, trial.shape);
        let spent = match check.seeds {
            Some(seeds) => (self.round * check.settings.shard.1 as u64) as f64 / seeds as f64,
            None => self.started.elapsed().div_duration_f64(check.duration),
        };
        if self.round > 0 && spent >= 1.0 {
            return Break(());
        }
        (self.working)(spent, &format!("{} on {}", allocator.name(), name));
        let mut plan = trial.recipe.plan(shape);
        let budget = trial.budget.max(plan.least_budget);
        // A profile's own duration must not overrun the check's.
        plan.duration = plan.duration.map(|duration| duration.min(budget));
        let plan = &plan;
        let mut cell = Cell { host: *self.host, plan, recipe: &trial.recipe, shape, bounds: None };
        let outcome = cell.prepare().and_then(|()| cell.test(trial.test, budget));
        if matches!(outcome, Err(Failure::Interrupted)) {
            return Break(());
        }
        // Made-up plans of all thread counts share a cell, which shows the most or the failing one.
        let shared = self.runs.iter().find(|run| group.is_none() && run.workload == name);
        let (seed, threads) = (self.seed, shared.map_or(shape.threads, |run| run.threads));
        let command = self.command(group, &trial);
        let run = self.cell(name, threads);
        match outcome {
            Ok(verified) => {
                run.threads = threads.max(shape.threads);
                run.add_verified(&verified);
                run.ops += verified.ops;
                run.failed_allocations += verified.failed;
            }
            Err(Failure::Fault(fault)) => {
                (run.seed, run.threads) = (seed, shape.threads);
                run.add_failure(crate::shrink::shrink(&cell, trial.test, fault, check.shrink_time).into(), command);
                return Break(());
            }
            // The plans that are left would pass for a whole check.
            Err(Failure::Unable(reason)) if reason.starts_with(REFUSED) => {
                run.add_failure(Failure::Unable(reason), command);
                return Break(());
            }
            Err(unable) if run.verdict == Verdict::Skipped => run.add_failure(unable, command),
            Err(_) => {}
        }
        Continue(())
    }

    fn command(&self, group: Option<&Group>, trial: &Trial) -> String {
        let (settings, name) = (&self.check.settings, self.host.allocator.name());
        let selection = match group {
            Some(group) => settings.arguments(Some(&group.workload), name, &[trial.shape.threads], self.seed),
            None => settings.arguments(None, name, &settings.threads, self.seed),
        };
        format!("heapquake check {selection}{}", if matches!(trial.test, Test::Fork) { " --fork" } else { "" })
    }
}
