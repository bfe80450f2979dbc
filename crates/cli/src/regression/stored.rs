//! Judging two results that were measured apart.

use heapquake_driver::internal::{estimate_apart, median};
use heapquake_driver::{Estimator, Judgement, Metric, Ratio, Results, Run, Verdict};

use super::changes::{CellChange, Change, Changes, FIGURES};
use crate::ranking::grouped;
use crate::words::{self, cell_name, plural};

/// The same cell in the base and in the new result.
type Cell<'r> = [&'r Run; 2];

#[derive(Clone, Copy)]
pub(super) struct Gate {
    threshold: f64,
    clock_step: f64,
    /// Whether other programs took cores during either result.
    was_busy: bool,
}

/// The cores that a cell's threads had, on average.
fn cores_used(run: &Run) -> Option<f64> {
    Some(run.cpu_seconds? * run.ops_per_second? / run.ops as f64).filter(|cores| cores.is_normal())
}

/// The quartiles of the time of the fixed work beside a cell's repeats, which tells how fast its cores were.
fn reference_times(run: &Run) -> Option<[f64; 2]> {
    let mut times: Vec<f64> =
        run.repeats.iter().filter_map(|repeat| repeat.reference_ns).filter(|&time| time > 0.0).collect();
    times.sort_by(f64::total_cmp);
    let last = times.len().checked_sub(1)?;
    Some([times[last / 4], times[last - last / 4]])
}

/// The memory of a replay that strayed from its recording may differ for that reason alone.
fn is_judged(metric: Metric, cell: Cell) -> bool {
    metric != Metric::Memory || !cell.iter().any(|run| run.live_bytes_strayed)
}

/// How far apart the cores were for the repeats that a cell's figures come from.
fn core_distance(run: &Run) -> Option<f64> {
    median(run.counted_repeats().filter_map(|repeat| repeat.core_round_trip_ns)).filter(|&time| time > 0.0)
}

/// The same as [`Gate::drift`] between two sets of many results, from the usual state of the machine in each.
fn usual_drift(metric: Metric, before: &[&Run], after: &[&Run]) -> [f64; 2] {
    let states: [fn(&Run) -> Option<f64>; 2] =
        [|run| reference_times(run).map(|[low, high]| low.midpoint(high)), core_distance];
    let ratios = states.into_iter().filter(|_| metric != Metric::Memory).filter_map(|state| {
        let [base, new] = [before, after].map(|runs| median(runs.iter().filter_map(|run| state(run))));
        Some(new? / base?)
    });
    ratios.fold([1.0; 2], |[least, most], ratio| [least * ratio.min(1.0), most * ratio.max(1.0)])
}

impl Gate {
    pub(super) fn new<'r>(threshold: f64, results: impl Iterator<Item = &'r Results> + Clone) -> Self {
        let clock_steps = results.clone().filter_map(|results| Some(results.harness?.clock_step_ns));
        let was_busy = results.flat_map(|results| &results.runs).any(|run| run.machine_was_busy);
        Self { threshold, clock_step: clock_steps.fold(0.0, f64::max), was_busy }
    }

    /// The least and the greatest factor by which the machine itself may have slowed between the two runs of a cell.
    /// That may explain none of a change, so the range holds 1.
    fn drift(self, metric: Metric, [base, new]: Cell) -> [f64; 2] {
        let slower_cores =
            reference_times(base).zip(reference_times(new)).map(|(base, new)| [new[0] / base[1], new[1] / base[0]]);
        // On a quiet machine, threads that run for less of the time are waiting inside the allocator.
        let fewer_cores =
            cores_used(base).zip(cores_used(new)).filter(|_| self.was_busy).map(|(base, new)| [base / new; 2]);
        let further_cores = core_distance(base).zip(core_distance(new)).map(|(base, new)| [new / base; 2]);
        let causes =
            [slower_cores, fewer_cores, further_cores].into_iter().flatten().filter(|_| metric != Metric::Memory);
        causes.fold([1.0; 2], |[least, most], [low, high]| [least * low.min(1.0), most * high.max(1.0)])
    }

    /// The factor by which a figure of the same code differs between runs, where neither their repeats nor the drift
    /// show it. Threads that share data are much faster on some pairs of cores than on others, and other programs
    /// take a share of the caches.
    fn between_runs(self, metric: Metric, threads: usize) -> f64 {
        match (metric, threads == 1 && !self.was_busy) {
            (Metric::Memory, _) if threads == 1 => 1.02,
            (Metric::Memory, _) => 1.2,
            (Metric::Throughput, true) => 1.06,
            (Metric::Throughput, false) => 1.5,
            (_, true) => 1.5,
            (_, false) => 8.0,
        }
    }

    /// Judges a ratio of costs whose interval knows only the repeats.
    fn judge(self, metric: Metric, figures: [f64; 2], repeats: Ratio, drift: [f64; 2], between_runs: f64) -> Change {
        // The far tail moves by half from run to run, so it is judged more coarsely.
        let threshold = if metric == Metric::P999 { 5.0 * self.threshold } else { self.threshold };
        let mut cost = repeats.widened(between_runs);
        cost.low /= drift[1];
        cost.high /= drift[0];
        let mut change = Change::new(metric, figures, cost, threshold, self.clock_step);
        // Repeats that agree on a figure which has not moved leave only a doubt that no more repeats could remove,
        // unless a faster machine is seen to hide a loss.
        let is_steady = repeats.high / drift[0] <= 1.0 + change.threshold;
        if change.verdict == Judgement::TooNoisy && is_steady && repeats.ratio * (1.0 + change.threshold) >= 1.0 {
            change.verdict = Judgement::NoChange;
        }
        change
    }

    fn change(self, estimator: Estimator, metric: Metric, cell @ [base, new]: Cell) -> Option<Change> {
        let repeats = estimator.separate_runs(metric, base, new).filter(|_| is_judged(metric, cell))?;
        let figures = [metric.of(base)?, metric.of(new)?];
        Some(self.judge(metric, figures, repeats, self.drift(metric, cell), self.between_runs(metric, new.threads)))
    }

    /// One cell in some results before a point in a history, and in some after it. `figures` are the two levels, and
    /// `scatter` is the factor by which the history's own noise may have moved them.
    pub(super) fn step(
        self,
        estimator: Estimator,
        metric: Metric,
        [before, after]: [&[&Run]; 2],
        figures: [f64; 2],
        scatter: f64,
    ) -> Option<Change> {
        /// With this many results on each side, each result can be a round, and its repeats no longer matter.
        const ENOUGH_RESULTS: usize = 8;
        let results = before.len().min(after.len());
        // What differs from run to run averages out over several on each side.
        let between_runs =
            self.between_runs(metric, after[0].threads).powf((results as f64).sqrt().recip()).max(scatter);
        let judge = |ratio, drift| self.judge(metric, figures, ratio, drift, between_runs);
        if results >= ENOUGH_RESULTS {
            let costs =
                |runs: &[&Run]| runs.iter().filter_map(|run| Some(metric.cost(metric.of(run)?))).collect::<Vec<_>>();
            let change =
                judge(estimator.levels().unpaired(costs(before), costs(after))?, usual_drift(metric, before, after));
            if change.verdict != Judgement::TooNoisy {
                return Some(change);
            }
        }
        let pairs = || before.iter().rev().zip(after).map(|(&base, &new)| [base, new]);
        let drift = |end: usize| median(pairs().map(|cell| self.drift(metric, cell)[end]));
        Some(judge(estimate_apart(estimator, metric, before, after)?, [drift(0)?, drift(1)?]))
    }

    /// One figure over all of an allocator's cells, which can show what no single one does. Each cell is a round.
    fn pooled(self, estimator: Estimator, metric: Metric, cells: &[Cell]) -> Option<Change> {
        let rounds: Vec<(Cell, [f64; 2])> = cells
            .iter()
            .filter(|&&cell| is_judged(metric, cell))
            .filter_map(|&cell| Some((cell, [metric.of(cell[0])?, metric.of(cell[1])?])))
            .collect();
        let costs = rounds.iter().map(|(_, figures)| figures.map(|figure| metric.cost(figure)));
        let ratio = estimator.levels().paired(costs).filter(|ratio| ratio.is_bounded())?;
        let geometric_mean = |side: usize| {
            (rounds.iter().map(|(_, figures)| figures[side].max(1.0).ln()).sum::<f64>() / rounds.len() as f64).exp()
        };
        // What differs between whole runs falls on all cells alike, so no number of cells removes it.
        let usual = |of_a_cell: &dyn Fn(Cell) -> f64| median(rounds.iter().map(|&(cell, _)| of_a_cell(cell)));
        let drift = [usual(&|cell| self.drift(metric, cell)[0])?, usual(&|cell| self.drift(metric, cell)[1])?];
        let between_runs = usual(&|[_, new]| self.between_runs(metric, new.threads))?;
        Some(self.judge(metric, [0, 1].map(geometric_mean), ratio, drift, between_runs))
    }
}

/// The same cell in `others`. Unmeasured cells may differ in threads, which a check varies.
fn counterpart<'r>(run: &Run, others: &'r Results) -> Option<&'r Run> {
    let is_alike = |other: &&Run| {
        other.allocator == run.allocator && other.workload == run.workload && other.parameters == run.parameters
    };
    let alike = || others.runs.iter().filter(is_alike);
    alike()
        .find(|other| other.threads == run.threads)
        .or_else(|| alike().next().filter(|_| others.harness.is_none() && run.ops_per_second.is_none()))
}

fn warnings(base: &Results, new: &Results, pairs: &[(Option<&Run>, Option<&Run>)]) -> Vec<String> {
    let mut warnings = Vec::new();
    if base.machine != new.machine {
        warnings.push(format!(
            "the machines differ, so a change may be theirs. Base: {:?}. New: {:?}.",
            base.machine, new.machine
        ));
    }
    if base.method != new.method && base.harness.is_some() && new.harness.is_some() {
        warnings.push(format!(
            "the results were measured by different methods, {} and {}, so a change may be the method's.",
            base.method, new.method
        ));
    }
    if base.runs.iter().chain(&new.runs).any(|run| run.machine_was_busy) {
        warnings.push("the machine was busy during a run, so a change may be its load's.".to_owned());
    }
    if base.version != new.version {
        warnings.push(format!("the results come from Heapquake {} and {}.", base.version, new.version));
    }
    for (base, new) in pairs.iter().filter_map(|&(base, new)| base.zip(new)) {
        if base.definition != new.definition {
            warnings.push(format!(
                "the definition of the workload {} differs, or its seed or options do.",
                words::workload_name(new)
            ));
        }
        let is_a_replay_with_threads = |run: &Run| run.threads > 1 && run.replayed_peak_live_bytes.is_some();
        if base.live_bytes_strayed || new.live_bytes_strayed {
            warnings.push(format!("the live bytes of {} strayed, so its memory is not judged.", cell_name(new)));
        } else if is_a_replay_with_threads(new) && base.peak_rss_bytes.is_some() && !is_a_replay_with_threads(base) {
            warnings.push(format!(
                "the base did not keep the threads of {} in step, so a change may be the replay's.",
                words::workload_name(new)
            ));
        }
        if base.verdict == Verdict::Pass
            && base.failed_allocations == 0
            && new.failed_allocations > 0
            && new.ops_per_second.is_some()
        {
            warnings.push(format!("{} now turns requests down, which flatters its figures.", cell_name(new)));
        }
    }
    warnings.dedup();
    warnings
}

pub(crate) fn compare(base: &Results, new: &Results, threshold: f64) -> Changes {
    let added = new.runs.iter().filter(|run| {
        !base.runs.iter().any(|old| counterpart(old, new).is_some_and(|found| std::ptr::eq(found, *run)))
    });
    let pairs: Vec<_> = base
        .runs
        .iter()
        .map(|run| (Some(run), counterpart(run, new)))
        .chain(added.map(|run| (None, Some(run))))
        .collect();
    let measured: Vec<Cell> = pairs
        .iter()
        .filter_map(|&(base, new)| Some([base?, new?]))
        .filter(|cell| cell.iter().all(|run| run.ops_per_second.is_some()))
        .collect();
    let gate = Gate::new(threshold, [base, new].into_iter());

    let estimator = Estimator::new().shared_among(FIGURES.len() * measured.len());
    let cell = |&(base, new): &(Option<&Run>, Option<&Run>)| {
        let change = |metric| gate.change(estimator, metric, [base?, new?]);
        let cell =
            CellChange::new(cell_name(new.or(base)?), base, new, FIGURES.into_iter().filter_map(change).collect())?;
        (cell.news.is_some() || !cell.changes.is_empty()).then_some(cell)
    };
    let mut cells: Vec<CellChange> = pairs.iter().filter_map(cell).collect();

    let allocators = grouped(new, |run| &run.allocator);
    let estimator = Estimator::new().shared_among(FIGURES.len() * allocators.len());
    for name in allocators.iter().map(|runs| &runs[0].allocator) {
        let own: Vec<Cell> = measured.iter().copied().filter(|[_, new]| new.allocator == *name).collect();
        let changes: Vec<Change> =
            FIGURES.into_iter().filter_map(|metric| gate.pooled(estimator, metric, &own)).collect();
        if !changes.is_empty() {
            cells.push(CellChange::pooled(format!("{name}, its {} pooled", plural(own.len(), "cell")), changes));
        }
    }
    Changes::new(threshold, warnings(base, new, &pairs), cells)
}
