//! Verifying and then measuring allocators side by side.

mod figures;
mod harness;
mod processes;

use std::time::Duration;

use figures::Measured;

use crate::allocator::Allocator;
use crate::cell::{Cell, KnownBounds, Test};
use crate::input::InputError;
use crate::input::units::YEAR;
use crate::results::{Results, Run, Verdict};
use crate::settings::{Group, Progress, Settings, setters};
use crate::shrink::shrink;
use crate::system::isolate::Failure;
use crate::workload::profile::Length;

const MAX_REPEATS: usize = 1000;
/// With no workload named, the passes share this much time, so that a first look is quick.
const SURVEY_TIME: Duration = Duration::from_secs(24);
const SURVEY_REPEATS: usize = 3;
const USUAL_REPEATS: usize = 5;
const USUAL_BUDGET: Duration = Duration::from_secs(2);
/// Verifying is slower than the other passes, and runs once.
const VERIFY_SHARE: u32 = 2;

/// Runs allocators on workloads: verifies each, then measures throughput, latency and memory in
/// interleaved repeats. Every pass runs in a forked process.
///
/// ```
/// use heapquake_driver::{Allocator, Comparison, Workload};
///
/// let results = Comparison::new()
///     .allocator(Allocator::parse("tlsf+spin")?)
///     .allocator(Allocator::global("std", &std::alloc::System))
///     .workload(Workload::load("small-churn")?)
///     .ops(10_000)
///     .run()?;
/// assert_eq!(results.faults().count(), 0);
/// assert_eq!(results.runs[0].ops, 10_000);
/// # Ok::<(), heapquake_driver::InputError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Comparison<'a> {
    settings: Settings,
    allocators: Vec<Allocator<'a>>,
    repeats: Option<usize>,
    budget: Option<Duration>,
    rate: Option<u64>,
    in_processes: bool,
    kill_every: Option<Duration>,
    shrink_time: Duration,
}

impl Default for Comparison<'_> {
    fn default() -> Self {
        Self::new()
    }
}

/// An allocator, and what is known of it so far.
struct Contender<'a> {
    allocator: Allocator<'a>,
    bounds: KnownBounds,
    has_failed: bool,
}

/// Counts passes for the caller's progress display.
struct Reporter<'r> {
    tell: &'r mut dyn FnMut(Progress),
    done: usize,
    total: usize,
}

impl Reporter<'_> {
    fn starting(&mut self, run: &Run) {
        let on = &format!("{} on {}", run.allocator, run.workload);
        (self.tell)(Progress::Working { done: self.done as f64 / self.total as f64, on });
        self.done += 1;
    }
}

impl<'a> Comparison<'a> {
    /// A comparison with no allocators yet.
    pub fn new() -> Self {
        Self {
            settings: Settings::new(Duration::from_secs(30)),
            allocators: Vec::new(),
            repeats: None,
            budget: None,
            rate: None,
            in_processes: false,
            kill_every: None,
            shrink_time: Duration::from_secs(5),
        }
    }

    /// Adds an allocator. One whose name is taken already is left out.
    #[must_use]
    pub fn allocator(mut self, allocator: Allocator<'a>) -> Self {
        if self.allocators.iter().all(|other| other.name() != allocator.name()) {
            self.allocators.push(allocator);
        }
        self
    }

    setters!();

    /// Runs each pass for this long, instead of for a number of ops.
    #[must_use]
    pub fn duration(mut self, duration: Duration) -> Self {
        self.settings.length = Some(Length::Time(duration.min(YEAR)));
        self
    }

    /// Sets how often each cell is measured. The default is 5, or 3 with no workload named.
    #[must_use]
    pub fn repeats(mut self, repeats: usize) -> Self {
        self.repeats = Some(repeats);
        self
    }

    /// Stops a pass after this long, and reports what it did. The default is 2 s, or with neither
    /// workload nor length named, what makes the whole comparison take under a minute.
    #[must_use]
    pub fn budget(mut self, budget: Duration) -> Self {
        self.budget = Some(budget.min(YEAR));
        self
    }

    /// Issues the latency pass's calls at this many a second, over all threads, and counts each
    /// latency from the time that its call was due.
    #[must_use]
    pub fn rate(mut self, ops_per_second: u64) -> Self {
        self.rate = Some(ops_per_second);
        self
    }

    /// Spreads each workload over this many processes instead of threads, for `shared-memory`. A
    /// duration is then for a whole cell, and the default is one repeat of `mixed-sizes`.
    #[must_use]
    pub fn processes(mut self, count: usize) -> Self {
        (self.in_processes, self.settings.threads) = (true, vec![count]);
        self
    }

    /// Kills and replaces one of those processes this often.
    #[must_use]
    pub fn kill_every(mut self, interval: Duration) -> Self {
        self.kill_every = Some(interval.min(YEAR));
        self
    }

    /// Sets the time for shrinking an allocator's first fault. The default is 5 s, and zero turns it off.
    #[must_use]
    pub fn shrink_time(mut self, limit: Duration) -> Self {
        self.shrink_time = limit.min(YEAR);
        self
    }

    /// Runs it. A fault is part of the results; the error is for settings that cannot be run.
    pub fn run(&self) -> Result<Results, InputError> {
        self.run_with_progress(|_| ())
    }

    /// Runs it, and tells `progress` how far it is.
    pub fn run_with_progress(&self, mut progress: impl FnMut(Progress)) -> Result<Results, InputError> {
        self.run_telling(&mut progress)
    }

    fn run_telling(&self, progress: &mut dyn FnMut(Progress)) -> Result<Results, InputError> {
        if self.in_processes && self.settings.workloads.is_empty() {
            return self.clone().workload(crate::Workload::load("mixed-sizes")?).run_telling(progress);
        }
        let groups = self.settings.groups()?;
        let survey = self.settings.workloads.is_empty() && self.settings.length.is_none();
        let repeats = self.repeats.unwrap_or(if self.in_processes {
            1
        } else if survey {
            SURVEY_REPEATS
        } else {
            USUAL_REPEATS
        });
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
        let cells = groups.len() * self.allocators.len();
        let survey_share = SURVEY_TIME / (cells * (2 * SURVEY_REPEATS + VERIFY_SHARE as usize)) as u32;
        let usual = if survey { survey_share.clamp(Duration::from_millis(15), USUAL_BUDGET) } else { USUAL_BUDGET };

        // A workload's cells stay on one machine if they can, so that they can be compared.
        let (shard, shards) = self.settings.shard;
        let is_ours = |row: usize, column: usize| {
            (if groups.len() >= shards { row } else { row * self.allocators.len() + column }) % shards == shard
        };

        let mut results = Results::begin(self.settings.notes());
        results.harness = Some(harness::measure(&self.settings));
        let mut reporter = Reporter { tell: progress, done: 0, total: cells.div_ceil(shards) * (1 + repeats) };
        let contender = |allocator: &Allocator<'a>| Contender {
            allocator: allocator.clone(),
            bounds: KnownBounds::default(),
            has_failed: false,
        };
        let mut contenders: Vec<_> = self.allocators.iter().map(contender).collect();
        for (row, group) in
            groups.iter().enumerate().filter(|&(row, _)| (0..self.allocators.len()).any(|column| is_ours(row, column)))
        {
            let ours = contenders
                .iter_mut()
                .enumerate()
                .filter(|&(column, _)| is_ours(row, column))
                .map(|(_, contender)| contender);
            for run in self.run_group(group, ours, repeats, usual, &mut reporter) {
                (reporter.tell)(Progress::Finished(&run));
                results.runs.push(run);
            }
            results.interrupted = self.settings.isolation().interrupted();
            if results.interrupted {
                break;
            }
        }
        Ok(results)
    }

    /// The cells of one workload. After an interrupt, only those with a verdict and figures.
    fn run_group<'c>(
        &'c self,
        group: &Group,
        contenders: impl Iterator<Item = &'c mut Contender<'a>>,
        repeats: usize,
        usual_budget: Duration,
        reporter: &mut Reporter,
    ) -> Vec<Run> {
        let Group { workload, recipe, shape } = group;
        let (settings, plan) = (&self.settings, &recipe.plan(*shape));
        let budget = self.budget.unwrap_or(if settings.workloads.is_empty() {
            usual_budget
        } else {
            usual_budget.max(plan.least_budget)
        });
        let rate = self.rate.or(recipe.rate());
        let definition = recipe.fingerprint(*shape) + &self.rate.map(|rate| format!("@{rate}")).unwrap_or_default();
        let command = |allocator: &Allocator| {
            let threads = if self.in_processes { &[][..] } else { &[shape.threads] };
            let mut line =
                format!("heapquake run {}", settings.arguments(Some(workload), allocator.name(), threads, shape.seed));
            line.extend(self.in_processes.then(|| format!(" --processes {}", shape.threads)));
            line.extend(self.kill_every.map(|every| format!(" --kill-every {}us", every.as_micros().max(1))));
            line
        };

        let mut entries = Vec::new();
        for Contender { allocator, bounds, has_failed } in contenders {
            let mut run = Run::new(allocator.name(), workload.name(), shape.threads, shape.seed);
            run.definition.clone_from(&definition);
            run.paced_rate = rate;
            run.oversubscribed = plan.lanes.len() > crate::system::cores();
            reporter.starting(&run);
            let mut cell = Cell { settings, allocator, recipe, shape: *shape, plan, bounds: None };
            if self.in_processes {
                (run.processes, run.paced_rate) = (Some(shape.threads), None);
                match cell.prepare(bounds).and_then(|()| processes::run(&cell, self.kill_every, repeats, &mut run)) {
                    Ok(()) => {}
                    Err(Failure::Interrupted) => break,
                    Err(failure) => run.add_failure(failure, command(allocator)),
                }
                entries.push((cell, run, Vec::new()));
                continue;
            }
            let verified = cell.prepare(bounds).and_then(|()| cell.verify(budget * VERIFY_SHARE, None));
            match verified {
                Ok(verified) => {
                    run.add_verified(&verified);
                    run.heap_size = cell.bounds.map(|bounds| bounds.total);
                    (run.timeline, run.heap_map) = (verified.timeline, verified.map);
                }
                Err(Failure::Interrupted) => break,
                Err(Failure::Fault(fault)) => {
                    // One reproducer for each allocator is enough, and leaves time for the others.
                    let time = if std::mem::replace(has_failed, true) { Duration::ZERO } else { self.shrink_time };
                    run.add_failure(shrink(&cell, Test::Verify, fault, time).into(), command(allocator));
                }
                Err(failure) => run.add_failure(failure, command(allocator)),
            }
            entries.push((cell, run, Vec::new()));
        }

        if self.in_processes {
            return entries.into_iter().map(|(_, run, _)| run).collect();
        }

        let mut bare_loop = Vec::new();
        for repeat in 0..repeats {
            // Each repeat starts with another allocator, so that none always follows the same one.
            for turn in 0..entries.len() {
                let count = entries.len();
                let (cell, run, measured) = &mut entries[(turn + repeat) % count];
                reporter.starting(run);
                if run.verdict == Verdict::Pass {
                    match Measured::take(cell, budget, rate) {
                        Ok(figures) => measured.push(figures),
                        Err(failure) => run.add_failure(failure, command(cell.allocator)),
                    }
                }
            }
            if entries.iter().any(|(_, run, _)| run.verdict == Verdict::Pass) {
                bare_loop.extend(harness::bare_loop(settings, plan, budget));
            }
        }
        entries.retain(|(_, run, measured)| run.verdict != Verdict::Pass || !measured.is_empty());
        let summarised = entries.into_iter().map(|(_, mut run, measured)| {
            if run.verdict == Verdict::Pass {
                figures::summarise(&mut run, plan, measured, &bare_loop);
            }
            run
        });
        summarised.collect()
    }
}
