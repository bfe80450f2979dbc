//! One ranking of the allocators over all workloads.

use heapquake_driver::internal::{estimator_for, median};
use heapquake_driver::{Estimator, Judgement, Metric, Results, Run, Verdict};

use super::groups::{grouped, groups};
use super::standing::{is_too_noisy, may_be_ranked};

/// The figures that the overall ranking has.
pub(crate) const RANKED: [Metric; 3] = [Metric::Throughput, Metric::P999, Metric::Memory];

/// Overall figures that are closer than this share may change places from one run to the next.
const TIE: f64 = 0.1;
/// Those that differ by this factor are in order, however much their repeats scatter.
const NO_TIE: f64 = 1.4;

/// The allocators side by side, over the workloads that all of them played whole.
pub(crate) struct Overall<'r> {
    /// The fastest comes first.
    pub(crate) placed: Vec<Placed<'r>>,
    /// Each of the others, and why it has no place.
    pub(crate) unplaced: Vec<(&'r str, &'static str)>,
    pub(crate) rows: Vec<RankedRow<'r>>,
    /// A cell of each workload and thread count that only some of the placed allocators have figures for.
    pub(crate) left_out: Vec<&'r Run>,
}

pub(crate) struct Placed<'r> {
    pub(crate) allocator: &'r str,
    /// Each figure of [`RANKED`] as a cost over the best one's, by geometric mean.
    pub(crate) ratios: [Option<f64>; 3],
    /// The best and the worst place by time that its repeats allow. With no repeats, no place is claimed.
    pub(crate) places: Option<[usize; 2]>,
}

/// A workload at a thread count.
pub(crate) struct RankedRow<'r> {
    /// In the order of `placed`.
    pub(crate) cells: Vec<&'r Run>,
    /// Such a row counts too, since leaving it out would leave a ranking of the fewest threads.
    pub(crate) is_noisy: bool,
}

impl<'r> Overall<'r> {
    /// For each thread count: a cell that has it, and each placed allocator's time over the best one's.
    pub(crate) fn by_threads(&self) -> Vec<(&'r Run, Vec<f64>)> {
        let mut rows: Vec<Vec<&Run>> = self.rows.iter().map(|row| row.cells.clone()).collect();
        rows.sort_by_key(|cells| cells[0].threads);
        let counts = rows.chunk_by(|one, other| one[0].threads == other[0].threads);
        counts.map(|rows| (rows[0][0], times_the_best(Metric::Throughput, rows))).collect()
    }
}

fn reason_for_no_place(runs: &[&Run], groups: &[Vec<&Run>]) -> Option<&'static str> {
    let group_of = |run: &Run| groups.iter().find(|group| group.iter().any(|other| std::ptr::eq(*other, run)));
    let refuses = |run: &&Run| {
        run.failed_allocations > 0 && group_of(run).is_some_and(|group| !may_be_ranked(Metric::Throughput, run, group))
    };
    if runs.iter().any(|run| run.verdict == Verdict::Fail) {
        Some("a fault was found")
    } else if runs.iter().any(|run| run.stopped_at_budget) {
        Some("too slow to finish every workload")
    } else if runs.iter().any(refuses) {
        Some("requests failed that others served")
    } else {
        runs.iter().all(|run| run.ops_per_second.is_none()).then_some("no workload was played")
    }
}

pub(crate) fn overall(results: &Results) -> Overall<'_> {
    let groups = groups(results);
    let mut names = Vec::new();
    let mut unplaced = Vec::new();
    for runs in grouped(results, |run| &run.allocator) {
        match reason_for_no_place(&runs, &groups) {
            Some(reason) => unplaced.push((runs[0].allocator.as_str(), reason)),
            None => names.push(runs[0].allocator.as_str()),
        }
    }
    let (mut rows, mut left_out) = (Vec::new(), Vec::new());
    for group in &groups {
        let cell_of =
            |&name: &&str| group.iter().copied().find(|run| run.allocator == name && run.ops_per_second.is_some());
        let cells: Vec<&Run> = names.iter().filter_map(cell_of).collect();
        let counts = |run: &&Run| may_be_ranked(Metric::Throughput, run, &cells);
        match cells.first() {
            Some(_) if cells.len() == names.len() && cells.iter().all(counts) => {
                rows.push(RankedRow { cells, is_noisy: is_too_noisy(group) });
            }
            first => left_out.extend(first),
        }
    }
    if rows.iter().all(|row| row.is_noisy) {
        return Overall { placed: Vec::new(), unplaced, rows: Vec::new(), left_out };
    }
    let common: Vec<Vec<&Run>> = rows.iter().map(|row| row.cells.clone()).collect();
    let ratios = RANKED.map(|metric| times_the_best(metric, &common));
    let figures = |column: usize| ratios.each_ref().map(|ratios| ratios.get(column).copied());
    let mut order: Vec<usize> = (0..names.len()).collect();
    let time_per_op = |&column: &usize| figures(column)[0].unwrap_or(f64::MAX);
    order.sort_by(|one, other| time_per_op(one).total_cmp(&time_per_op(other)));
    for row in &mut rows {
        row.cells = order.iter().map(|&column| row.cells[column]).collect();
    }
    let places = places(&rows, &order.iter().map(time_per_op).collect::<Vec<_>>());
    let placed = order.iter().enumerate().map(|(rank, &column)| Placed {
        allocator: names[column],
        ratios: figures(column),
        places: places.get(rank).copied(),
    });
    Overall { placed: placed.collect(), unplaced, rows, left_out }
}

/// One allocator's time per op in each repeat, by geometric mean over the rows. A cell that has fewer repeats than the
/// allocator's usual one gives them again.
fn time_in_each_repeat(rows: &[RankedRow], column: usize) -> Vec<f64> {
    let repeats = || rows.iter().map(|row| &row.cells[column].repeats).filter(|repeats| !repeats.is_empty());
    let count = median(repeats().map(|repeats| repeats.len() as f64)).filter(|_| repeats().count() == rows.len());
    let time = |repeat: usize| {
        let logs = repeats().map(|repeats| -repeats[repeat % repeats.len()].ops_per_second.ln());
        (logs.sum::<f64>() / rows.len() as f64).exp()
    };
    (0..count.unwrap_or(0.0) as usize).map(time).collect()
}

/// For each column, from the fastest: its place if all that it cannot be told from are behind it, and if all are ahead.
fn places(rows: &[RankedRow], times_per_op: &[f64]) -> Vec<[usize; 2]> {
    let count = rows[0].cells.len();
    let times: Vec<Vec<f64>> = (0..count).map(|column| time_in_each_repeat(rows, column)).collect();
    if times.iter().all(|times| times.len() < 2) {
        return Vec::new();
    }
    let estimator = estimator_for(Estimator::new().shared_among(count - 1), Metric::Throughput, rows[0].cells[0].ops);
    let is_ahead = |fast: usize, slow: usize| {
        let rounds = times[fast].iter().zip(&times[slow]).map(|(&fast, &slow)| [fast, slow]);
        times_per_op[slow] >= NO_TIE * times_per_op[fast]
            || estimator.paired(rounds).is_some_and(|ratio| ratio.judge(TIE) == Judgement::Worse)
    };
    let range = |own: usize| {
        let ahead = (0..own).filter(|&other| is_ahead(other, own)).count();
        let behind = (own + 1..count).filter(|&other| is_ahead(own, other)).count();
        [1 + ahead, count - behind]
    };
    (0..count).map(range).collect()
}

/// Each column's cost over the best column's, by geometric mean over the rows in which every cell has this
/// figure. The result is empty if there is no such row.
fn times_the_best(metric: Metric, rows: &[Vec<&Run>]) -> Vec<f64> {
    let log_costs = |row: &Vec<&Run>| {
        let log_cost = |run: &&Run| {
            Some(metric.cost(metric.of(run)?).ln()).filter(|log| log.is_finite() && may_be_ranked(metric, run, row))
        };
        row.iter().map(log_cost).collect::<Option<Vec<f64>>>()
    };
    let rows: Vec<Vec<f64>> = rows.iter().filter_map(log_costs).collect();
    let columns = 0..rows.first().map_or(0, Vec::len);
    let means: Vec<f64> =
        columns.map(|column| rows.iter().map(|row| row[column]).sum::<f64>() / rows.len() as f64).collect();
    let best = means.iter().copied().fold(f64::MAX, f64::min);
    means.into_iter().map(|mean| (mean - best).exp()).collect()
}
