//! Who leads, with ties called ties.

use heapquake_driver::internal::median;
use heapquake_driver::{Latency, Repeat, Results, Run, Verdict};

/// Figures closer than this are a tie, however steady their repeats were.
const TIE: f64 = 0.03;
/// Figures further apart than this are none, however wild a single repeat was.
const NO_TIE: f64 = 0.3;

/// Where the throughput of most cells strays by more than this share between repeats, none leads.
const NOISY_SPREAD: f64 = 0.5;

/// A figure by which cells are ranked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Metric {
    Throughput,
    P50,
    P99,
    P999,
    P9999,
    Memory,
}

impl Metric {
    /// A percentile, if at least one call lies beyond it.
    pub(crate) fn percentile(self, latency: &Latency) -> Option<f64> {
        let (nanos, calls_needed) = match self {
            Self::P50 => (latency.p50, 2),
            Self::P99 => (latency.p99, 100),
            Self::P999 => (latency.p99_9, 1000),
            Self::P9999 => (latency.p99_99, 10_000),
            Self::Throughput | Self::Memory => return None,
        };
        (latency.count >= calls_needed).then_some(nanos as f64)
    }

    pub(crate) fn of(self, run: &Run) -> Option<f64> {
        match self {
            _ if run.verdict != Verdict::Pass => None,
            Self::Throughput => run.ops_per_second,
            Self::Memory => run.peak_rss_bytes.map(|bytes| bytes as f64),
            _ => self.percentile(run.all_calls_ns.as_ref().or(run.latency_ns.get("malloc"))?),
        }
    }

    pub(crate) fn of_repeat(self, repeat: &Repeat) -> Option<f64> {
        match self {
            Self::Throughput => Some(repeat.ops_per_second),
            Self::Memory => Some(repeat.peak_rss_bytes as f64),
            _ => self.percentile(&repeat.all_calls_ns),
        }
    }

    /// The lowest and the highest of a cell's repeats.
    pub(crate) fn range(self, run: &Run) -> Option<(f64, f64)> {
        let middle = self.of(run)?;
        let repeats = run.repeats.iter().filter_map(|repeat| self.of_repeat(repeat));
        Some(repeats.fold((middle, middle), |(low, high), value| (low.min(value), high.max(value))))
    }

    /// Turns a figure into one of which less is better.
    pub(crate) fn cost(self, value: f64) -> f64 {
        if self == Self::Throughput { 1.0 / value } else { value }
    }

    /// Turning requests down is quick and takes no memory, which is no merit unless all must.
    fn ranks(self, run: &Run, group: &[&Run]) -> bool {
        let all_fail = || group.iter().all(|run| run.verdict != Verdict::Pass || run.failed_allocations > 0);
        // A cell that stopped early has played other ops than the rest.
        let is_measured_whole = |other: &&Run| other.verdict == Verdict::Pass && !other.stopped_at_budget;
        if run.stopped_at_budget && (run.peak_rss_bytes.is_none() || group.iter().any(is_measured_whole)) {
            return false;
        }
        // Nor is it a merit to have been stopped before the workload reached its peak.
        let usual_peak =
            median(group.iter().filter(|run| run.verdict == Verdict::Pass).map(|run| run.peak_live_bytes as f64));
        // A trace's cell states the trace's own peak; its repeats have what was reached.
        let reached = median(run.repeats.iter().map(|repeat| repeat.peak_live_bytes as f64));
        let fell_short = reached.zip(usual_peak).is_some_and(|(own, usual)| run.stopped_at_budget && own < 0.8 * usual);
        if self == Self::Memory {
            run.failed_allocations == 0 && !fell_short
        } else {
            run.failed_allocations == 0 || all_fail()
        }
    }

    /// The best cell, and those whose repeats overlap its own. There is none where the figures are noise.
    pub(crate) fn leaders<'r>(self, runs: &[&'r Run]) -> Vec<&'r Run> {
        if is_too_noisy(runs) {
            return Vec::new();
        }
        let costs = |run: &'r Run| {
            let (low, high) = self.range(run).map(|(low, high)| (self.cost(low), self.cost(high)))?;
            Some((run, self.cost(self.of(run)?), low.min(high), low.max(high)))
        };
        let mut ranked: Vec<_> = runs.iter().filter(|run| self.ranks(run, runs)).filter_map(|run| costs(run)).collect();
        ranked.sort_by(|one, other| one.1.total_cmp(&other.1));
        let Some(&(_, best, _, best_at_worst)) = ranked.first() else { return Vec::new() };
        if self == Self::Throughput
            && ranked.first().and_then(|(best, ..)| spread(best)).is_some_and(|spread| spread > 2.0 * NOISY_SPREAD)
        {
            return Vec::new();
        }
        let ties = ranked.into_iter().filter(|&(_, cost, at_best, _)| {
            cost <= best * (1.0 + if at_best <= best_at_worst { NO_TIE } else { TIE })
        });
        ties.map(|(run, ..)| run).collect()
    }
}

/// Half the range of a cell's throughput, as a share of its median.
pub(crate) fn spread(run: &Run) -> Option<f64> {
    let (low, high) = Metric::Throughput.range(run).filter(|_| run.repeats.len() > 1)?;
    Some((high - low) / run.ops_per_second? / 2.0)
}

/// Whether the machine was too busy for these cells to be ranked.
pub(crate) fn is_too_noisy(group: &[&Run]) -> bool {
    let whole = group.iter().filter(|run| !run.stopped_at_budget);
    group.iter().any(|run| run.machine_was_busy)
        || median(whole.filter_map(|run| spread(run))).is_some_and(|usual| usual > NOISY_SPREAD)
}

/// The cells of each workload at each thread count, in the order of their first appearance.
pub(crate) fn groups(results: &Results) -> Vec<Vec<&Run>> {
    grouped(results, |run| (&run.workload, run.threads))
}

pub(crate) fn grouped<'r, K: PartialEq>(results: &'r Results, key: impl Fn(&'r Run) -> K) -> Vec<Vec<&'r Run>> {
    let mut groups: Vec<Vec<&Run>> = Vec::new();
    for run in &results.runs {
        match groups.iter_mut().find(|group| key(group[0]) == key(run)) {
            Some(group) => group.push(run),
            None => groups.push(vec![run]),
        }
    }
    groups
}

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
        run.failed_allocations > 0 && group_of(run).is_some_and(|group| !Metric::Throughput.ranks(run, group))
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
    let (groups, mut names, mut unplaced) = (groups(results), Vec::new(), Vec::new());
    for runs in grouped(results, |run| &run.allocator) {
        match reason_for_no_place(&runs, &groups) {
            Some(reason) => unplaced.push((runs[0].allocator.as_str(), reason)),
            None => names.push(runs[0].allocator.as_str()),
        }
    }
    let of_the_placed = |group: Vec<&'_ Run>| {
        names.iter().map(|&name| group.iter().position(|run| run.allocator == name)).collect::<Option<Vec<usize>>>()
    };
    let mut common: Vec<Vec<&Run>> = Vec::new();
    for group in groups.into_iter().filter(|group| !is_too_noisy(group) && !names.is_empty()) {
        let cells: Vec<&Run> = of_the_placed(group.clone()).into_iter().flatten().map(|place| group[place]).collect();
        let counts = |run: &&Run| run.ops_per_second.is_some() && Metric::Throughput.ranks(run, &cells);
        if !cells.is_empty() && cells.iter().all(counts) {
            common.push(cells);
        }
    }
    let ratios = RANKED.map(|metric| times_the_best(metric, &common));
    let figures = |column: usize| ratios.each_ref().map(|ratios| ratios.get(column).copied());
    let mut placed: Vec<_> = names
        .iter()
        .enumerate()
        .map(|(column, &name)| (name, figures(column)))
        .filter(|_| !common.is_empty())
        .collect();
    placed.sort_by(|one, other| one.1[0].unwrap_or(f64::MAX).total_cmp(&other.1[0].unwrap_or(f64::MAX)));
    Overall { placed, unplaced, workloads: common.iter().map(|cells| cells[0]).collect() }
}

/// For each column of `rows`, over the rows in which every cell has this figure. It is empty if there are none.
fn times_the_best(metric: Metric, rows: &[Vec<&Run>]) -> Vec<f64> {
    let log_costs = |row: &Vec<&Run>| {
        let log_cost = |run: &&Run| {
            Some(metric.cost(metric.of(run)?).ln()).filter(|log| log.is_finite() && metric.ranks(run, row))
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
