//! The cells of one workload at one thread count, and the passes of each.

use std::time::Duration;

use super::figures::{Measured, summarise};
use super::options::Comparison;
use super::progress::Reporter;
use super::survey::{self, Repeats, Schedule};
use super::tail::{self, Symbols};
use super::{harness, processes, soak};
use crate::allocator::Allocator;
use crate::cell::Cell;
use crate::cell::ordered::OrderedCell;
use crate::engine::OwnTime;
use crate::engine::passes::{Latencies, Memory, Verified};
use crate::fault::{Rule, Waived};
use crate::host::bounds::Bounds;
use crate::host::{Host, Known, Suppressions, task};
use crate::input::units::YEAR;
use crate::plan::Plan;
use crate::results::{Run, Verdict};
use crate::settings::Group;
use crate::shrink::{explain, history, without_a_script};
use crate::system::link::Failure;
use crate::system::load::LoadWatch;
use crate::workload::profile::{Length, Roles};
use crate::workload::{Recipe, Shape, builtin};

/// A shorter plan than this was meant to be brief, and gets no more than its own warm-up.
const LEAST_STEADY_OPS: u64 = 100_000;
const USUAL_BUDGET: Duration = Duration::from_secs(2);
const PAIR_BUDGET: Duration = Duration::from_millis(500);
const LONG_PAIR_BUDGET: Duration = Duration::from_secs(3);

/// An allocator, and what is known of it so far.
pub(super) struct Candidate<'a> {
    allocator: Allocator<'a>,
    known: Known,
    has_failed: std::cell::Cell<bool>,
}

impl<'a> Candidate<'a> {
    pub(super) fn new(allocator: Allocator<'a>) -> Self {
        Self { allocator, known: Known::default(), has_failed: false.into() }
    }
}

fn is_in_turn(group: &Group) -> bool {
    matches!(&group.recipe, Recipe::Profile(profile) if profile.roles() == Roles::InTurn)
}

pub(super) struct Row<'h, 'a> {
    comparison: &'h Comparison<'a>,
    group: &'h Group,
    plan: Plan,
    /// `plan` with its warm-up.
    timed_plan: Plan,
    verifying_budget: Duration,
    suppressions: Suppressions,
    repeats: Repeats,
    budget: Duration,
    rate: Option<u64>,
    is_in_a_survey: bool,
    explains_the_tail: bool,
}

impl<'h, 'a> Row<'h, 'a> {
    pub(super) fn new(
        comparison: &'h Comparison<'a>,
        group: &'h Group,
        repeats: Repeats,
        survey: Option<&Schedule>,
    ) -> Self {
        let plan = group.recipe.plan(group.shape);
        let budget =
            comparison.budget.or(survey.map(|_| survey::BUDGET)).unwrap_or(USUAL_BUDGET.max(plan.least_budget));
        let is_as_shipped = builtin::has(&group.workload) && comparison.settings.length.is_none();
        let mut timed_plan = match survey {
            Some(_) => plan.cut(survey::WARM_UP_CALLS, survey::COUNTED_CALLS),
            None if is_as_shipped || plan.timed_calls() >= LEAST_STEADY_OPS => plan.steadied(),
            None => plan.clone(),
        };
        timed_plan.is_uniform = timed_plan.is_steady && plan.duration.is_none() && group.recipe.is_uniform();
        // A wrong `errno` changes no figure, so it is left to `check`.
        let waived = Waived::default().with(Rule::ErrnoOfFailure).with(Rule::ErrnoOfFree);
        Self {
            comparison,
            group,
            plan,
            timed_plan,
            verifying_budget: if survey.is_some() { budget / 4 } else { 2 * budget },
            suppressions: Suppressions { waived, ..Suppressions::default() },
            repeats,
            budget,
            rate: comparison.rate.or(group.recipe.rate()).filter(|_| !is_in_turn(group)),
            is_in_a_survey: survey.is_some(),
            explains_the_tail: survey.is_none_or(|schedule| schedule.explained.contains(&group.shape.threads)),
        }
    }

    /// Readies these cells for measuring in pairs: with a full warm-up however short its plan is, and a brief budget.
    pub(super) fn paired(self) -> Self {
        let budget = PAIR_BUDGET.max(self.plan.least_budget);
        Self { timed_plan: self.plan.steadied(), budget, verifying_budget: 2 * PAIR_BUDGET, ..self }
    }

    /// Verifies each candidate. The cells that are returned have the plan for measuring.
    pub(super) fn enter<'c>(
        &'c self,
        candidates: impl Iterator<Item = &'c Candidate<'a>>,
        reporter: &Reporter,
    ) -> Vec<(Cell<'c, 'a>, Run)> {
        let Group { recipe, shape, .. } = self.group;
        let (settings, plan) = (&self.comparison.settings, &self.plan);
        let mut entries = Vec::new();
        for Candidate { allocator, known, has_failed } in candidates {
            let mut run = self.new_run(allocator);
            let soak_time = self.comparison.soak.map(|time| reporter.share_of(time));
            reporter.starting(&run, 1, soak_time.or(plan.duration));
            let mut cell = Cell {
                host: Host { allocator, settings, known, suppressions: &self.suppressions, watch: None },
                recipe,
                shape: *shape,
                plan,
                bounds: Bounds::NONE,
            };
            let outcome = cell.prepare().and_then(|()| match soak_time {
                Some(time) => soak::run(&cell, time, reporter, &mut run)
                    .map_err(|failure| self.with_a_script(&cell, failure, has_failed)),
                None if self.comparison.in_processes => reporter.during(&cell, |cell| {
                    processes::run(cell, self.comparison.kill_every, self.repeats.least, &mut run)
                }),
                None => reporter.during(&cell, |cell| self.verify(cell, has_failed, &mut run)),
            });
            match outcome {
                Ok(()) => {}
                Err(Failure::Interrupted) => break,
                Err(failure) => self.file(&cell, failure, &mut run),
            }
            entries.push((Cell { plan: &self.timed_plan, ..cell }, run));
        }
        entries
    }

    /// One more repeat of a cell that has passed so far.
    pub(super) fn repeat(&self, cell: &Cell, run: &mut Run) -> Option<Measured> {
        self.file_if_failed(Measured::take(cell, self.budget, self.rate), cell, run)
    }

    /// A pass for the gate. It may be a long one, so its budget is too.
    pub(super) fn own_time(&self, cell: &Cell, ops: u64, run: &mut Run) -> Option<OwnTime> {
        let budget = if ops > 0 { self.budget.max(LONG_PAIR_BUDGET) } else { self.budget };
        self.file_if_failed(cell.pass(task::Metered { ops }, budget), cell, run)
    }

    pub(super) fn latencies(&self, cell: &Cell, run: &mut Run) -> Option<Latencies> {
        self.file_if_failed(cell.pass(task::Latency { rate: self.rate }, 2 * self.budget), cell, run)
    }

    fn file_if_failed<T>(&self, outcome: Result<T, Failure>, cell: &Cell, run: &mut Run) -> Option<T> {
        match outcome {
            Ok(value) => Some(value),
            Err(failure) => {
                self.file(cell, failure, run);
                None
            }
        }
    }

    /// The keys of the profile that options have taken the place of.
    fn changed_keys(&self) -> Vec<(String, String)> {
        let Group { recipe, shape, .. } = self.group;
        let other_threads = Some(shape.threads).filter(|&threads| recipe.thread_counts(&[]) != [threads]);
        let options = self.comparison.options(other_threads.filter(|_| self.plan.groups.is_empty()), shape.length);
        let mut keys: Vec<_> = options.into_iter().map(|(key, value)| (key.to_owned(), value)).collect();
        if other_threads.is_some() {
            let groups = (1..).zip(&self.plan.groups);
            keys.extend(
                groups.map(|(number, group)| (format!("group.{number}.threads"), group.threads.len().to_string())),
            );
        }
        keys
    }

    fn new_run(&self, allocator: &Allocator) -> Run {
        let Group { workload, recipe, shape } = self.group;
        let mut run = Run::new(allocator.name(), workload.name(), shape.threads, shape.seed);
        run.description = workload.description().to_owned();
        run.parameters = workload.parameters().clone();
        run.profile = workload.profile_with(&self.changed_keys());
        run.definition = recipe.fingerprint(*shape);
        if self.is_in_a_survey {
            run.definition += "+survey";
        }
        if self.comparison.soak.is_some() {
            run.definition += "+soak";
        }
        if let Some(rate) = self.comparison.rate {
            run.definition += &format!("@{rate}");
        }
        run.oversubscribed = self.plan.programs.len() > crate::system::cores() && !is_in_turn(self.group);
        match self.comparison.in_processes {
            true => run.processes = Some(shape.threads),
            false => run.paced_rate = self.rate,
        }
        if self.rate != self.comparison.rate.or(recipe.rate()) {
            run.warnings.push("threads that work in turn keep no schedule, so it was not paced".to_owned());
        }
        run
    }

    /// Shrinks a fault that was found by verifying.
    fn with_a_script(&self, cell: &Cell, failure: Failure, has_failed: &std::cell::Cell<bool>) -> Failure {
        match failure {
            // One reproducer for each allocator is enough, and leaves time for the others.
            Failure::Fault(fault) if has_failed.replace(true) => without_a_script(
                &cell.host,
                fault,
                "only an allocator's first fault gets one here; `check` gives each its own",
            )
            .fault
            .into(),
            Failure::Fault(fault) if self.comparison.shrink_time.is_zero() => {
                without_a_script(&cell.host, fault, "shrinking is turned off").fault.into()
            }
            Failure::Fault(fault) => {
                let ordered = OrderedCell { host: cell.host, heap_size: cell.shape.heap_size, growth: None };
                let events = history(cell.plan, &fault);
                explain(ordered, fault, &events, self.comparison.shrink_time).fault.into()
            }
            other => other,
        }
    }

    fn verify(&self, cell: &Cell, has_failed: &std::cell::Cell<bool>, run: &mut Run) -> Result<(), Failure> {
        let verified = cell
            .verify(self.verifying_budget, None)
            .map_err(|failure| self.with_a_script(cell, failure, has_failed))?;
        run.add_verified(&verified);
        run.heap_size = cell.bounds.total;
        if cell.host.allocator.capabilities.reports_use {
            run.utilisation = self.utilisation(cell, &verified)?;
        }
        run.heap_map = verified.map;
        Ok(())
    }

    /// A trace is played once for this, as the malloc lab's driver plays it.
    fn utilisation(&self, cell: &Cell, verified: &Verified) -> Result<Option<f64>, Failure> {
        let once = &cell.recipe.plan(Shape { length: Some(Length::Ops(1)), ..cell.shape });
        let (peak, verified) = match once.peak_bytes {
            Some(peak) => (peak, &Cell { plan: once, ..*cell }.verify(YEAR, None)?),
            None => (verified.peak_live, verified),
        };
        Ok(verified.used_bytes.filter(|&used| used > 0 && verified.failed == 0).map(|used| peak as f64 / used as f64))
    }

    /// The ops per second of this plan with no allocator.
    pub(super) fn bare_loop(&self) -> Option<f64> {
        harness::bare_loop(&self.comparison.settings, &self.plan, self.budget)
    }

    /// Whether other programs have taken cores that these cells needed. A brief plan can fit in between them.
    pub(super) fn was_disturbed(&self, load: &LoadWatch) -> bool {
        let is_long = self.timed_plan.timed_calls() >= LEAST_STEADY_OPS || self.timed_plan.is_steady;
        is_long && load.was_too_busy_for(if is_in_turn(self.group) { 1 } else { self.plan.programs.len() })
    }

    /// Runs the passes that a cell has only once, and fills its figures in. `None` if an interrupt has left it none.
    pub(super) fn finish(
        &self,
        cell: &Cell,
        mut run: Run,
        measured: Vec<Measured>,
        bare_loop: &[f64],
        symbols: &mut Symbols,
        reporter: &Reporter,
    ) -> Option<Run> {
        reporter.starting(&run, 1, self.plan.duration);
        if run.verdict == Verdict::Pass && measured.iter().any(|one| one.complete) {
            match reporter.during(cell, |cell| cell.pass(task::Memory {}, self.budget)) {
                Ok(Memory { timeline, kept }) => {
                    run.timeline = timeline;
                    run.kept_rss_bytes = kept;
                }
                Err(failure) => self.file(cell, failure, &mut run),
            }
        }
        match run.verdict {
            Verdict::Pass if measured.is_empty() => return None,
            Verdict::Pass => summarise(&mut run, &self.plan, measured, bare_loop),
            _ => {}
        }
        if self.explains_the_tail {
            let explained = tail::explain(cell, self.budget, symbols, &mut run);
            self.file_if_failed(explained, cell, &mut run);
        }
        Some(run)
    }

    fn file(&self, cell: &Cell, failure: Failure, run: &mut Run) {
        let failure = match failure {
            Failure::Fault(fault) if fault.shrunk.is_none() && fault.no_script.is_none() => {
                without_a_script(&cell.host, fault, "it was not met in a pass that verifies; `check` looks for one")
                    .fault
                    .into()
            }
            other => other,
        };
        run.add_failure(failure, self.command(cell.host.allocator));
    }

    /// The command that runs one cell again.
    fn command(&self, allocator: &Allocator) -> String {
        let (Comparison { settings, in_processes, kill_every, .. }, shape) = (self.comparison, self.group.shape);
        let sets_threads = self.comparison.sweep.changes_threads();
        let threads =
            if *in_processes || (sets_threads && settings.threads.is_empty()) { &[][..] } else { &[shape.threads] };
        let selection = settings.arguments(Some(&self.group.workload), allocator.name(), threads, shape.seed);
        let mut line = format!("heapquake run {selection}");
        if *in_processes {
            line += &format!(" --processes {}", shape.threads);
        }
        if let Some(time) = self.comparison.soak {
            line += &format!(" --soak {}ms", time.as_millis().max(1));
        }
        if let Some(every) = kill_every {
            line += &format!(" --kill-every {}us", every.as_micros().max(1));
        }
        line
    }
}
