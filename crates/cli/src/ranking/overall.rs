//! One ranking of the allocators over all workloads.

use heapquake_driver::{Metric, Results, Run, Verdict};

use super::groups::{grouped, groups};
use super::standing::{is_too_noisy, may_be_ranked};

/// The figures that the overall ranking has.
pub(crate) const RANKED: [Metric; 3] = [Metric::Throughput, Metric::P999, Metric::Memory];

/// The allocators side by side, over the workloads that all of them played whole.
pub(crate) struct Overall<'r> {
    /// The fastest comes first. Each figure of [`RANKED`] is a cost over the best one's, by geometric mean.
    pub(crate) placed: Vec<(&'r str, [Option<f64>; 3])>,
    /// Each of the others, and why it has no place.
    pub(crate) unplaced: Vec<(&'r str, &'static str)>,
    /// A cell of each workload that counts.
    pub(crate) workloads: Vec<&'r Run>,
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
    let mut common: Vec<Vec<&Run>> = Vec::new();
    for group in groups.iter().filter(|group| !is_too_noisy(group)) {
        let cell_of = |&name: &&str| group.iter().copied().find(|run| run.allocator == name);
        let Some(cells) = names.iter().map(cell_of).collect::<Option<Vec<&Run>>>() else { continue };
        let counts = |run: &&Run| run.ops_per_second.is_some() && may_be_ranked(Metric::Throughput, run, &cells);
        if !cells.is_empty() && cells.iter().all(counts) {
            common.push(cells);
        }
    }
    if common.is_empty() {
        return Overall { placed: Vec::new(), unplaced, workloads: Vec::new() };
    }
    let ratios = RANKED.map(|metric| times_the_best(metric, &common));
    let figures = |column: usize| ratios.each_ref().map(|ratios| ratios.get(column).copied());
    let mut placed: Vec<_> = names.iter().enumerate().map(|(column, &name)| (name, figures(column))).collect();
    let time_per_op = |[time, ..]: &[Option<f64>; 3]| time.unwrap_or(f64::MAX);
    placed.sort_by(|(_, one), (_, other)| time_per_op(one).total_cmp(&time_per_op(other)));
    Overall { placed, unplaced, workloads: common.iter().map(|cells| cells[0]).collect() }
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
