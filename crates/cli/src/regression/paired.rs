//! Judging two allocators that were measured in pairs. Every interval comes from the pairs alone.

use heapquake_driver::internal::{Pairs, median};
use heapquake_driver::{Repeat, Results};

use super::interval::Sample;
use super::{CellChange, Change, Changes, FIGURES, Judgement, MEMORY_STEP, Outcome, RISK, news_of};
use crate::ranking::Metric;
use crate::words::{plural, workload_name};

/// A disturbance spoils one side of a pair now and then, so this share is left out at each end.
const TRIM: f64 = 0.2;
/// Being this many times slower is a regression, however few pairs show it.
const GROSS_SLOWDOWN: f64 = 5.0;
/// The figures are looked at after these numbers of pairs, and at the end. Each look is another
/// chance of a false alarm, so they share the risk.
pub(crate) const LOOKS: [usize; 7] = [12, 24, 48, 96, 192, 384, 768];

/// A tail rests on few calls, and moves with whatever interrupts them, so it is judged more coarsely.
fn threshold_for(metric: Metric, threshold: f64) -> f64 {
    match metric {
        Metric::P99 => 5.0 * threshold,
        Metric::P999 => 10.0 * threshold,
        _ => threshold,
    }
}

struct Judge {
    threshold: f64,
    /// The chance that any one interval is wrong.
    risk: f64,
    clock_step: f64,
}

fn figures(metric: Metric, pair: &[Repeat; 2]) -> Option<[f64; 2]> {
    let was_measured = metric == Metric::Throughput || pair.iter().all(|repeat| repeat.all_calls_ns.count > 0);
    Some([metric.of_repeat(&pair[0])?, metric.of_repeat(&pair[1])?]).filter(|_| was_measured)
}

impl Judge {
    /// The logarithm of new over old. A difference of one step of the instrument is none.
    fn shift(&self, metric: Metric, pair: &[Repeat; 2]) -> Option<f64> {
        let [old, new] = figures(metric, pair)?.map(|figure| figure.max(1.0));
        let step = match metric {
            Metric::Throughput => 0.0,
            Metric::Memory => MEMORY_STEP,
            _ => self.clock_step + 1.0,
        };
        Some(((new - (new - old).clamp(-step, step)) / old).ln())
    }

    fn change(&self, (metric, figure): (Metric, &'static str), pairs: &Pairs) -> Option<Change> {
        let sample = Sample::of(pairs.repeats.iter().filter_map(|pair| self.shift(metric, pair)), TRIM)?;
        let side = |side: usize| median(pairs.repeats.iter().filter_map(|pair| Some(figures(metric, pair)?[side])));
        let mut change = Change::new(
            metric,
            figure,
            [side(0)?, side(1)?],
            sample.mean,
            sample.margin(self.risk),
            threshold_for(metric, self.threshold),
        );
        // An allocator may be so slow that the time is up after a pair or two.
        if metric == Metric::Throughput && change.ratio < 1.0 / GROSS_SLOWDOWN {
            change.verdict = Judgement::Worse;
        }
        Some(change)
    }

    fn cell(&self, pairs: &Pairs) -> Option<CellChange> {
        let [old, new] = &pairs.runs;
        let (has_new_fault, mut news) = news_of(Some(old), Some(new))?;
        if let (Some(news), Some(fault)) = (&mut news, &new.fault) {
            *news += &format!(": {}", fault.message);
        }
        let changes: Vec<Change> = FIGURES.into_iter().filter_map(|figure| self.change(figure, pairs)).collect();
        let regressed = has_new_fault || changes.iter().any(|change| change.verdict == Judgement::Worse);
        let name = format!("{}, {}", workload_name(new), plural(pairs.repeats.len(), "pair"));
        Some(CellChange { name, allocator: String::new(), is_pooled: false, regressed, news, changes })
    }

    /// Judges one figure over all cells together. Each round gives one value, the mean over its cells.
    fn pooled(&self, (metric, figure): (Metric, &'static str), all: &[&Pairs], cells: &[CellChange]) -> Option<Change> {
        let of_a_round = |round: usize| {
            let sum: Option<f64> = all.iter().map(|pairs| self.shift(metric, pairs.repeats.get(round)?)).sum();
            sum.map(|sum| sum / all.len() as f64)
        };
        let sample = Sample::of((0..all.get(1)?.repeats.len()).filter_map(of_a_round), TRIM)?;
        let changes: Vec<&Change> =
            cells.iter().flat_map(|cell| &cell.changes).filter(|change| change.metric == metric).collect();
        Some(Change::pooled(
            metric,
            figure,
            &changes,
            sample.mean,
            sample.margin(self.risk),
            threshold_for(metric, self.threshold),
        ))
    }
}

pub(crate) fn compare(results: &Results, all: &[Pairs], threshold: f64) -> Changes {
    let measured: Vec<&Pairs> = all.iter().filter(|pairs| !pairs.repeats.is_empty()).collect();
    let intervals = FIGURES.len() * (measured.len() + usize::from(measured.len() > 1)).max(1);
    let judge = Judge {
        threshold,
        risk: RISK / (intervals * (LOOKS.len() + 1)) as f64,
        clock_step: results.harness.map_or(0.0, |harness| harness.clock_step_ns),
    };
    let mut cells: Vec<CellChange> = all.iter().filter_map(|pairs| judge.cell(pairs)).collect();
    let pooled = FIGURES.into_iter().filter_map(|figure| judge.pooled(figure, &measured, &cells)).collect();
    cells.extend(CellChange::pooled(format!("{} pooled", plural(measured.len(), "cell")), pooled));
    let refuses = |[old, new]: &[Repeat; 2]| old.failed_allocations == 0 && new.failed_allocations > 0;
    let mut warnings = Vec::new();
    for pairs in measured.iter().filter(|pairs| pairs.repeats.iter().any(refuses)) {
        let workload = workload_name(&pairs.runs[1]);
        warnings.push(format!("on {workload} the new one turns requests down, which flatters its figures."));
    }
    Changes::new(threshold, warnings, cells)
}

/// Leaves the time to the cells that cannot be told yet. One regression settles the whole comparison.
pub(crate) fn close_clear_cells(results: &Results, all: &mut [Pairs], threshold: f64) {
    let changes = compare(results, all, threshold);
    let mut measured = changes.cells.iter().filter(|cell| !cell.changes.is_empty());
    for pairs in all.iter_mut().filter(|pairs| !pairs.repeats.is_empty()) {
        let is_unclear =
            measured.next().is_some_and(|cell| cell.changes.iter().any(|change| change.verdict == Judgement::TooNoisy));
        pairs.is_open &= is_unclear && changes.verdict == Outcome::CannotTell;
    }
}
