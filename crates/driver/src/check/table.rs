//! The table of verdicts: a cell for each scenario and workload, and when each is due.

use super::batch::{Batch, Origin, TrialResult};
use super::findings::{Finding, Place};
use super::guidance::CoverageGuidance;
use super::options::Check;
use super::scenario::{self, Cadence, SLOW_ROUNDS, Survey};
use super::test_case::TestCase;
use crate::fault::Fault;
use crate::host::Host;
use crate::results::{Run, Verdict};
use crate::settings::Group;
use crate::system::link::Failure;
use crate::workload::Recipe;

/// A task does no more test cases than this, so that the cores stay evenly used.
const BATCH: usize = 16;
/// This many scenarios are played before the built-in workloads.
const BEFORE_WORKLOADS: usize = 3;

pub(super) struct VerdictCell<'c> {
    pub(super) origin: Origin<'c>,
    pub(super) run: Run,
    /// Whether the cell gets no more trials.
    pub(super) is_closed: bool,
}

impl VerdictCell<'_> {
    fn cadence(&self) -> Cadence {
        match self.origin {
            Origin::Scenario(scenario) => scenario.cadence,
            Origin::BuiltIn(_) | Origin::Named(..) => Cadence::EveryRound(1),
        }
    }
}

pub(super) struct Table<'c> {
    pub(super) cells: Vec<VerdictCell<'c>>,
}

impl<'c> Table<'c> {
    pub(super) fn new(check: &Check, allocator: &str, groups: &'c [Group]) -> Self {
        let is_whole = check.is_whole();
        let is_wanted = |scenario: &&scenario::Scenario| {
            let is_optional = scenario.name == scenario::FORK;
            check.scenarios.contains(&scenario.name) || if is_optional { check.fork_safety } else { is_whole }
        };
        let mut origins: Vec<Origin> = scenario::TABLE.iter().filter(is_wanted).map(Origin::Scenario).collect();
        if is_whole {
            origins.splice(BEFORE_WORKLOADS..BEFORE_WORKLOADS, groups.iter().map(Origin::BuiltIn));
        } else {
            origins.splice(0..0, groups.iter().map(|group| Origin::Named(group, groups.len())));
        }
        let cell = |origin: Origin<'c>| {
            let threads =
                if let Origin::BuiltIn(group) | Origin::Named(group, _) = origin { group.shape.threads } else { 1 };
            VerdictCell {
                run: Run::new(allocator, origin.name(), threads, check.settings.seed),
                origin,
                is_closed: false,
            }
        };
        Self { cells: origins.into_iter().map(cell).collect() }
    }

    /// Closes the cells that do not apply. One that has no reason is for another kind of allocator.
    pub(super) fn close_unmet(&mut self, host: &Host, survey: &Survey, is_whole: bool) {
        for cell in &mut self.cells {
            let unmet = match cell.origin {
                Origin::Scenario(scenario) => scenario.needs.iter().find_map(|need| need.check(host, survey).err()),
                Origin::BuiltIn(Group { recipe: Recipe::Sequence(sequence), .. }) if sequence.threads > 1 => {
                    (!host.settings.allows_threads())
                        .then(|| Some(format!("it has {} threads, and only one was asked for", sequence.threads)))
                }
                _ => None,
            };
            if let Some(reason) = unmet {
                cell.is_closed = true;
                cell.run.reason = reason.or((!is_whole).then(|| "it is for another kind of allocator".to_owned()));
            }
        }
    }

    /// The batches of one round. With `guidance`, up to half of a scenario's test cases vary earlier ones.
    pub(super) fn round(
        &self,
        round: u64,
        seed: u64,
        effort: f64,
        mut guidance: Option<&mut CoverageGuidance>,
    ) -> Vec<Batch> {
        let mut batches = Vec::new();
        let is_in_every_round = |cell: &VerdictCell| matches!(cell.cadence(), Cadence::EveryRound(_));
        let has_only_slow_cells = !self.cells.iter().any(|cell| !cell.is_closed && is_in_every_round(cell));
        for (index, cell) in self.cells.iter().enumerate().filter(|(_, cell)| !cell.is_closed) {
            let count = match cell.cadence() {
                Cadence::Once => u64::from(round == 0),
                Cadence::SomeRounds => u64::from(has_only_slow_cells || round.is_multiple_of(SLOW_ROUNDS)),
                Cadence::EveryRound(count) if count > BATCH as u64 => (count as f64 * effort) as u64,
                Cadence::EveryRound(count) => count,
            };
            let mut case = |number: u64| {
                let varied =
                    guidance.as_mut().filter(|_| number % 2 == 1).and_then(|guidance| guidance.vary(index, round));
                varied.unwrap_or(TestCase { seed, round, number, ..TestCase::default() })
            };
            let cases: Vec<TestCase> = (0..count).map(&mut case).collect();
            batches.extend(cases.chunks(BATCH).map(|cases| Batch { cell: index, cases: cases.to_vec() }));
        }
        batches
    }

    /// Counts what passed, and files why a trial could not be run.
    pub(super) fn count(&mut self, cell: usize, tried: &TrialResult) {
        let VerdictCell { run, origin, .. } = &mut self.cells[cell];
        for verified in &tried.passed {
            run.add_verified(verified);
            run.ops += verified.ops;
            run.failed_allocations += verified.failed;
        }
        if matches!(origin, Origin::Scenario(_)) && !tried.passed.is_empty() {
            run.threads = run.threads.max(tried.threads);
        }
        match &tried.failure {
            None | Some(Failure::Fault(_) | Failure::Interrupted) => {}
            Some(failure) if run.verdict == Verdict::Skipped => run.add_failure(failure.clone(), String::new()),
            Some(Failure::OverTheLimit) => {
                let warning = "some of it was not tried, since it would pass the memory limit".to_owned();
                if !run.warnings.contains(&warning) {
                    run.warnings.push(warning);
                }
            }
            Some(_) => {}
        }
    }

    pub(super) fn stop_all(&mut self, reason: &str) {
        for cell in self.cells.iter_mut().filter(|cell| !cell.is_closed) {
            cell.is_closed = true;
            cell.run.skip(reason.to_owned());
        }
    }

    /// A cell is no pass if it had to stop.
    pub(super) fn stop(&mut self, cell: usize, reason: String) {
        self.cells[cell].is_closed = true;
        self.cells[cell].run.skip(reason);
    }

    pub(super) fn failing_run(&self, place: Place, fault: Fault) -> Run {
        let run = self.cells[place.cell].run.clone();
        Run {
            verdict: Verdict::Fail,
            reason: None,
            fault: Some(fault),
            threads: place.threads,
            seed: place.seed,
            ..run
        }
    }

    /// A run for each fault, the gravest first, and then one for each other cell.
    pub(super) fn finish(mut self, mut findings: Vec<Finding>) -> Vec<Run> {
        findings.sort_by_key(|finding| finding.fault.kind.rank());
        let (allowed, faults): (Vec<Finding>, Vec<Finding>) =
            findings.into_iter().partition(|finding| finding.is_allowed);
        for Finding { fault, place, .. } in allowed {
            self.cells[place.cell]
                .run
                .warnings
                .push(format!("`{}` is allowed, and was found: {}", fault.kind, fault.message));
        }
        let failed: Vec<usize> = faults.iter().map(|finding| finding.place.cell).collect();
        let mut runs: Vec<Run> =
            faults.into_iter().map(|finding| self.failing_run(finding.place, finding.fault)).collect();
        let is_shown = |run: &Run| run.verdict == Verdict::Pass || run.reason.is_some();
        let others =
            self.cells.into_iter().enumerate().filter(|(index, cell)| !failed.contains(index) && is_shown(&cell.run));
        runs.extend(others.map(|(_, cell)| cell.run));
        runs
    }
}
