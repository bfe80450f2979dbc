//! All that a check does to one allocator: a round of trials for each seed.

use std::ops::ControlFlow::{self, Break, Continue};
use std::time::{Duration, Instant};

use super::variety::{self, Limits};
use super::{Check, edges};
use crate::allocator::{Allocator, Extent};
use crate::cell::{Cell, KnownBounds, Test};
use crate::engine::passes::Patience;
use crate::random::Random;
use crate::results::{Run, Verdict};
use crate::settings::Group;
use crate::subject::Contract;
use crate::system::isolate::{Failure, REFUSED};
use crate::workload::event::Action;
use crate::workload::profile::{Length, Profile};
use crate::workload::script::Script;
use crate::workload::sequence::Sequence;
use crate::workload::{DEFAULT_HEAP_SIZE, Recipe, Shape};

/// A built-in workload gets this much of each round, so that there are many seeds.
const BRIEF: Duration = Duration::from_millis(40);
const BRIEF_OPS: u64 = 100_000;
const RANDOM_PLANS: u64 = 16;
/// The slower trials run in the first round, and then in one of this many.
const SLOW_ROUNDS: u64 = 10;
const ENDLESS: Option<Length> = Some(Length::Time(Duration::MAX));

/// One plan to try.
struct Trial<'t> {
    /// The cell that it counts towards.
    cell: &'t str,
    /// The user's workload, unless the check made it up.
    group: Option<&'t Group>,
    recipe: Recipe,
    shape: Shape,
    test: Test,
    budget: Duration,
}

pub(super) struct Campaign<'c, 'a> {
    check: &'c Check,
    allocator: &'c Allocator<'a>,
    working: &'c mut dyn FnMut(f64, &str),
    bounds: KnownBounds,
    runs: Vec<Run>,
    started: Instant,
    round: u64,
    seed: u64,
}

impl<'c, 'a> Campaign<'c, 'a> {
    pub(super) fn new(check: &'c Check, allocator: &'c Allocator<'a>, working: &'c mut dyn FnMut(f64, &str)) -> Self {
        let (bounds, seed) = (KnownBounds::default(), check.settings.seed);
        Self { check, allocator, working, bounds, runs: Vec::new(), started: Instant::now(), round: 0, seed }
    }

    /// Goes on until the time or the seeds are spent, or a fault is found.
    pub(super) fn run(mut self, groups: &[Group]) -> Vec<Run> {
        let settings = &self.check.settings;
        let (shard, shards) = settings.shard;
        for offset in (shard as u64..self.check.seeds.unwrap_or(u64::MAX)).step_by(shards) {
            self.seed = settings.seed.wrapping_add(offset);
            let round = if settings.workloads.is_empty() { self.own_round(groups) } else { self.named_round(groups) };
            if round.is_break()
                || self.fork_safety().is_break()
                || self.runs.iter().all(|run| run.verdict == Verdict::Skipped)
            {
                break;
            }
            self.round += 1;
        }
        self.runs
    }

    fn is_slow_round(&self) -> bool {
        self.round.is_multiple_of(SLOW_ROUNDS)
    }

    /// The user's workloads, as they are.
    fn named_round(&mut self, groups: &[Group]) -> ControlFlow<()> {
        let budget = (self.check.duration / groups.len() as u32).max(BRIEF);
        for group in groups {
            let trial = |test, length| Trial { test, budget, ..Trial::of(group, self.seed, length) };
            let (once, whole) = (trial(Test::Verify, Some(Length::Ops(1))), trial(Test::Verify, group.shape.length));
            let growth = Trial { budget: 4 * BRIEF, ..trial(self.growth_test(), ENDLESS) };
            // A fault in a script is clearest when it shows on the first time through.
            if self.round == 0 && matches!(group.recipe, Recipe::Sequence(_)) {
                self.try_one(once)?;
            }
            self.try_one(whole)?;
            if self.is_slow_round() && self.can_grow(group.shape.heap_size) {
                self.try_one(growth)?;
            }
        }
        Continue(())
    }

    /// The built-in workloads, and all that the check makes up.
    fn own_round(&mut self, groups: &[Group]) -> ControlFlow<()> {
        let settings = &self.check.settings;
        let random = &mut Random::new(self.seed, 0);
        let mut threads =
            |usual: &[usize]| random.pick(if settings.threads.is_empty() { usual } else { &settings.threads });
        for number in 0..RANDOM_PLANS {
            // One thread comes first, because its faults are the easiest to read.
            let threads = threads(if number < RANDOM_PLANS / 2 { &[1] } else { &[2, 2, 2, 3, 4, 8, 16] });
            let heap_size = settings.heap_size.unwrap_or([300_000, 4 << 20, DEFAULT_HEAP_SIZE][number as usize % 3]);
            let seed = self.seed.wrapping_mul(RANDOM_PLANS).wrapping_add(number);
            let profile = variety::random(seed, threads, self.limits(heap_size));
            let trial = self.made_up("random", profile, Test::Verify);
            self.try_one(Trial { shape: Shape { seed, heap_size, ..trial.shape }, ..trial })?;
        }
        for group in groups {
            self.try_one(Trial::of(group, self.seed, group.shape.length.or(Some(Length::Ops(BRIEF_OPS)))))?;
        }
        let limits = self.limits(self.heap_size());
        for usual in [[2], [2], [2], [2], [3], [4], [8], [32]] {
            self.try_one(self.made_up(
                "first-allocations",
                variety::first_allocations(threads(&usual), limits),
                Test::Verify,
            ))?;
        }
        self.try_one(self.made_up("thread-exits", variety::thread_exits(threads(&[1, 2, 4]), limits), Test::Verify))?;
        if self.round == 0 {
            self.edges(limits)?;
        }
        if self.is_slow_round() && self.can_grow(self.heap_size()) {
            let allowed = |profile: &Profile| profile.threads == 1 || settings.threads != [1];
            for (name, profile) in variety::steady(limits).into_iter().filter(|(_, profile)| allowed(profile)) {
                self.try_one(self.made_up(name, profile, self.growth_test()).endless(4 * BRIEF))?;
            }
        }
        Continue(())
    }

    fn edges(&mut self, limits: Limits) -> ControlFlow<()> {
        self.script("edge-sizes", edges::sizes(limits))?;
        let promises = self.allocator.promises;
        let aligned = || edges::alignments(limits, |size, align| Action::Malloc { size, align });
        let Contract::C { aligned_alloc, usable_size } = promises.contract else {
            return self.script("edge-alignments", aligned());
        };
        let optional = [
            ("posix_memalign", promises.max_align.is_none().then(aligned)),
            (
                "aligned_alloc",
                aligned_alloc.then(|| edges::alignments(limits, |size, align| Action::AlignedAlloc { size, align })),
            ),
            ("malloc_usable_size", usable_size.then(|| edges::usable_sizes(limits))),
        ];
        for (function, script) in optional {
            match script {
                Some(script) => self.script(function, script)?,
                None => self.cell(function, 1).reason = Some(format!("the library has no `{function}`")),
            }
        }
        self.try_one(self.made_up("error-codes", variety::first_allocations(1, limits), Test::ErrorCodes))
    }

    fn fork_safety(&mut self) -> ControlFlow<()> {
        if !self.check.fork_safety {
            return Continue(());
        }
        let profile = variety::busy(2, self.limits(self.heap_size()));
        self.try_one(self.made_up("fork", profile, Test::Fork).endless(8 * BRIEF))
    }

    fn heap_size(&self) -> u64 {
        self.check.settings.heap_size.unwrap_or(DEFAULT_HEAP_SIZE)
    }

    /// If its bounds cannot be found, the next trial says why.
    fn limits(&mut self, heap_size: u64) -> Limits {
        let bounds = self.bounds.get(self.allocator, heap_size, &self.check.settings).ok().flatten();
        Limits {
            largest: bounds.map_or(u64::MAX, |bounds| bounds.largest),
            total: bounds.map(|bounds| bounds.total),
            max_align: self.allocator.promises.max_align.map_or(u64::MAX, |align| align as u64),
        }
    }

    /// A bounded heap that leaks loses capacity instead. Without a fork, resident memory is not its own.
    fn can_grow(&mut self, heap_size: u64) -> bool {
        self.check.settings.fork && self.allocator.extent != Extent::HeapSize && self.limits(heap_size).total.is_none()
    }

    fn growth_test(&self) -> Test {
        Test::Growth(Patience::thorough(self.check.duration))
    }

    fn made_up<'t>(&self, cell: &'t str, profile: Profile, test: Test) -> Trial<'t> {
        let shape = Shape { threads: profile.threads, seed: self.seed, length: None, heap_size: self.heap_size() };
        Trial { cell, group: None, recipe: Recipe::Profile(profile), shape, test, budget: BRIEF }
    }

    fn script(&mut self, cell: &str, script: Script) -> ControlFlow<()> {
        let Ok(sequence) = Sequence::of_script(&script) else { return Continue(()) };
        let shape = Shape { threads: 1, seed: self.seed, length: Some(Length::Ops(1)), heap_size: self.heap_size() };
        let recipe = Recipe::Sequence(sequence.into());
        self.try_one(Trial { cell, group: None, recipe, shape, test: Test::Verify, budget: Duration::from_secs(60) })
    }

    fn cell(&mut self, workload: &str, threads: usize) -> &mut Run {
        let found = self.runs.iter().position(|run| run.workload == workload && run.threads == threads);
        let index = found.unwrap_or_else(|| {
            self.runs.push(Run::new(self.allocator.name(), workload, threads, self.seed));
            self.runs.len() - 1
        });
        &mut self.runs[index]
    }

    fn try_one(&mut self, trial: Trial) -> ControlFlow<()> {
        let (check, allocator, shape) = (self.check, self.allocator, trial.shape);
        let spent = match check.seeds {
            Some(seeds) => (self.round * check.settings.shard.1 as u64) as f64 / seeds as f64,
            None => self.started.elapsed().div_duration_f64(check.duration),
        };
        if self.round > 0 && spent >= 1.0 {
            return Break(());
        }
        (self.working)(spent, &format!("{} on {}", allocator.name(), trial.cell));
        let mut plan = trial.recipe.plan(shape);
        let budget = trial.budget.max(plan.least_budget);
        // A profile's own duration must not overrun the check's.
        plan.duration = plan.duration.map(|duration| duration.min(budget));
        let plan = &plan;
        let mut cell = Cell { settings: &check.settings, allocator, plan, recipe: &trial.recipe, shape, bounds: None };
        let outcome = cell.prepare(&mut self.bounds).and_then(|()| cell.test(trial.test, budget));
        if matches!(outcome, Err(Failure::Interrupted)) {
            return Break(());
        }
        // Made-up plans of all thread counts share a cell, which shows the most or the failing one.
        let shared = self.runs.iter().find(|run| trial.group.is_none() && run.workload == trial.cell);
        let (seed, threads) = (self.seed, shared.map_or(shape.threads, |run| run.threads));
        let command = self.command(&trial);
        let run = self.cell(trial.cell, threads);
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

    fn command(&self, trial: &Trial) -> String {
        let (settings, name) = (&self.check.settings, self.allocator.name());
        let selection = match trial.group {
            Some(group) => settings.arguments(Some(&group.workload), name, &[trial.shape.threads], self.seed),
            None => settings.arguments(None, name, &settings.threads, self.seed),
        };
        format!("heapquake check {selection}{}", if matches!(trial.test, Test::Fork) { " --fork" } else { "" })
    }
}

impl<'t> Trial<'t> {
    fn of(group: &'t Group, seed: u64, length: Option<Length>) -> Self {
        let shape = Shape { seed, length, ..group.shape };
        Self {
            cell: group.workload.name(),
            group: Some(group),
            recipe: group.recipe.clone(),
            shape,
            test: Test::Verify,
            budget: BRIEF,
        }
    }

    fn endless(self, budget: Duration) -> Self {
        Self { shape: Shape { length: ENDLESS, ..self.shape }, budget, ..self }
    }
}
