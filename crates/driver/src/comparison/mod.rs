//! Verifying and then measuring allocators side by side.

mod figures;
mod harness;
mod options;
pub(crate) mod pairs;
mod processes;
mod progress;
mod rounds;
mod row;
mod soak;
mod survey;
mod sweep;
mod tail;

use std::collections::BTreeSet;
use std::time::Duration;

pub use options::Comparison;
use progress::Reporter;
use rounds::Measuring;
use row::{Candidate, Row};
use survey::{Repeats, Schedule};

use crate::allocator::{Allocator, Threads};
use crate::input::InputError;
use crate::results::{Results, Run};
use crate::settings::{Group, Progress};
use crate::workload::builtin;
use crate::workload::profile::Length;

const MAX_REPEATS: usize = 1000;
const USUAL_REPEATS: usize = 5;
/// A comparison that is quick goes on to more repeats, which narrow its intervals.
const MOST_USUAL_REPEATS: usize = 15;
const TIME_FOR_REPEATS: Duration = Duration::from_secs(8);

impl<'a> Comparison<'a> {
    /// Runs it. A fault is part of the results; the error is for settings that cannot be run.
    pub fn run(&self) -> Result<Results, InputError> {
        self.run_with_progress(|_| ())
    }

    /// Runs it, and tells `progress` how far it is.
    pub fn run_with_progress(&self, mut progress: impl FnMut(Progress)) -> Result<Results, InputError> {
        self.run_telling(&mut progress)
    }

    /// Whether a cell is verified and measured in one go, and not in repeats that take turns with other cells'.
    fn has_one_step(&self) -> bool {
        self.in_processes || self.soak.is_some()
    }

    /// The options that take the place of a profile's keys.
    fn options(&self, threads: Option<usize>, length: Option<Length>) -> Vec<(&'static str, String)> {
        let length = length.map(|length| match length {
            Length::Ops(ops) => ("ops", ops.to_string()),
            Length::Time(time) => ("duration", humantime::format_duration(time).to_string()),
        });
        let options = [
            threads.map(|threads| ("threads", threads.to_string())),
            length,
            self.rate.map(|rate| ("rate", rate.to_string())),
            self.settings.heap_size.map(|size| ("heap_size", size.to_string())),
        ];
        options.into_iter().flatten().collect()
    }

    fn validate_sweep_and_soak(&self) -> Result<(), InputError> {
        let has_its_own_passes = self.in_processes || self.settings.length.is_some() || self.repeats.is_some();
        if self.soak.is_some_and(|time| has_its_own_passes || time.is_zero()) {
            return Err(InputError::new("a soak is one pass on threads, which lasts for a time above zero"));
        }
        if !self.sweep.is_empty() && self.settings.workloads.is_empty() {
            return Err(InputError::new("name the profile whose keys are to be set"));
        }
        let options =
            self.options(self.settings.threads.first().copied(), self.soak.map(Length::Time).or(self.settings.length));
        let sets_length = options.iter().any(|(key, _)| matches!(*key, "ops" | "duration"));
        let mut taken =
            options.iter().map(|&(key, _)| key).chain(["ops", "duration"].into_iter().filter(|_| sets_length));
        match taken.find(|key| self.sweep.has(key)) {
            Some(key) => Err(InputError::new(format!("`{key}` cannot be set, since another option takes its place"))),
            None => Ok(()),
        }
    }

    fn validate(&self, repeats: usize) -> Result<(), InputError> {
        if !(1..=MAX_REPEATS).contains(&repeats) {
            return Err(InputError::new(format!("repeats: {repeats} is not between 1 and {MAX_REPEATS}")));
        }
        if (self.kill_every.is_some() && !self.in_processes) || (self.rate.is_some() && self.in_processes) {
            return Err(InputError::new("only processes can be killed, and only threads can be paced"));
        }
        if self.rate == Some(0) {
            return Err(InputError::new("the rate must be at least 1"));
        }
        if self.allocators.is_empty() {
            return Err(InputError::new("there is no allocator to run"));
        }
        Ok(())
    }

    fn groups(&self, is_a_survey: bool) -> Result<Vec<Group>, InputError> {
        let mut settings = self.settings.clone();
        if self.plays_all {
            settings.workloads.splice(0..0, builtin::measured()?);
        } else if settings.workloads.is_empty() {
            settings.workloads = builtin::surveyed()?;
            if settings.threads.is_empty() {
                settings.threads = survey::thread_counts(crate::system::cores());
            }
        }
        let points = settings.workloads.iter().map(|workload| self.sweep.points(workload));
        settings.workloads = points.collect::<Result<Vec<_>, _>>()?.concat();
        let drawn = is_a_survey.then_some(Length::Ops(survey::DRAWN_CALLS));
        settings.length = self.soak.map(Length::Time).or(settings.length).or(drawn);
        settings.groups()
    }

    /// Verifies the cells of `rows`, and then measures them all in turns.
    fn run_together(
        &self,
        rows: &[(Row<'_, 'a>, Vec<&Candidate<'a>>)],
        repeats: Repeats,
        reporter: &Reporter,
    ) -> Vec<Run> {
        let verified = rows.iter().map(|(row, candidates)| (row, row.enter(candidates.iter().copied(), reporter)));
        match self.has_one_step() {
            true => verified.flat_map(|(_, cells)| cells).map(|(_, run)| run).collect(),
            false => {
                rounds::measure(verified.map(|(row, cells)| Measuring::new(row, cells)).collect(), repeats, reporter)
            }
        }
    }

    fn run_telling(&self, progress: &mut dyn FnMut(Progress)) -> Result<Results, InputError> {
        self.validate_sweep_and_soak()?;
        if self.has_one_step() && self.settings.workloads.is_empty() && (self.in_processes || !self.plays_all) {
            return self.clone().workload(crate::Workload::load("mixed-sizes")?).run_telling(progress);
        }
        let is_for_one_thread = |allocator: &Allocator| allocator.capabilities.threads == Threads::One;
        if self.settings.threads.is_empty()
            && !self.sweep.changes_threads()
            && self.allocators.iter().any(is_for_one_thread)
        {
            return self.clone().threads([1]).run_telling(progress);
        }
        let is_a_survey = self.settings.workloads.is_empty() && self.settings.length.is_none() && !self.plays_all;
        let groups = self.groups(is_a_survey)?;

        // A workload's cells stay on one machine if they can, so that they can be compared.
        let (shard, shards) = self.settings.shard;
        let is_ours = |row: usize, column: usize| {
            (if groups.len() >= shards { row } else { row * self.allocators.len() + column }) % shards == shard
        };

        let candidates: Vec<_> = self.allocators.iter().cloned().map(Candidate::new).collect();
        let ours_in = |row: usize| -> Vec<&Candidate> {
            candidates.iter().enumerate().filter(|&(column, _)| is_ours(row, column)).map(|(_, ours)| ours).collect()
        };
        let mut our_groups: Vec<_> = groups.iter().enumerate().map(|(row, group)| (group, ours_in(row))).collect();
        our_groups.retain(|(_, ours)| !ours.is_empty());
        let cells: usize = our_groups.iter().map(|(_, ours)| ours.len()).sum();

        let schedule = is_a_survey.then(|| {
            let counts: BTreeSet<usize> = our_groups.iter().map(|(group, _)| group.shape.threads).collect();
            Schedule::new(
                &Vec::from_iter(counts.iter().copied()),
                cells.div_ceil(counts.len().max(1)),
                crate::system::cores(),
            )
        });
        let time = TIME_FOR_REPEATS / groups.len().max(1) as u32;
        let usual = Repeats { least: USUAL_REPEATS, most: MOST_USUAL_REPEATS, time, for_laggards: None };
        let counted = self.repeats.or(self.in_processes.then_some(1)).map(Repeats::exactly);
        let repeats = counted.or(schedule.as_ref().map(|schedule| schedule.repeats)).unwrap_or(usual);
        self.validate(repeats.least)?;

        // A cell is verified, has two passes in each repeat, and then one for its memory over time.
        let passes = if self.has_one_step() { 1 } else { 2 + 2 * repeats.expected() };
        let reporter = Reporter::new(progress, cells * passes);
        if is_a_survey && counted.is_none() {
            reporter.expect(survey::WHOLE_TIME);
        }
        let mut results = Results::begin(self.settings.notes());
        results.harness = Some(harness::measure(&self.settings));
        // A survey's rows take turns too, so that each figure is drawn from its whole minute.
        for together in our_groups.chunks(if is_a_survey { usize::MAX } else { 1 }) {
            let rows =
                together.iter().map(|(group, ours)| (Row::new(self, group, repeats, schedule.as_ref()), ours.clone()));
            for run in self.run_together(&rows.collect::<Vec<_>>(), repeats, &reporter) {
                reporter.finished(&run);
                results.runs.push(run);
            }
            results.interrupted = self.settings.isolation().interrupted();
            if results.interrupted {
                break;
            }
        }
        Ok(results)
    }
}
