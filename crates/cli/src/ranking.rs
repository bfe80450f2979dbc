//! Who leads, with ties called ties.

use heapquake_driver::internal::median;
use heapquake_driver::{Latency, Repeat, Results, Run, Verdict};

/// Figures closer than this are a tie, however steady their repeats were.
const TIE: f64 = 0.03;
/// Figures further apart than this are none, however wild a single repeat was.
const NO_TIE: f64 = 0.3;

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
        // Nor is it to have been stopped before the workload reached its peak.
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

    /// The best cell, and those whose repeats overlap its own.
    pub(crate) fn leaders<'r>(self, runs: &[&'r Run]) -> Vec<&'r Run> {
        let costs = |run: &'r Run| {
            let (low, high) = self.range(run).map(|(low, high)| (self.cost(low), self.cost(high)))?;
            Some((run, self.cost(self.of(run)?), low.min(high), low.max(high)))
        };
        let mut ranked: Vec<_> = runs.iter().filter(|run| self.ranks(run, runs)).filter_map(|run| costs(run)).collect();
        ranked.sort_by(|one, other| one.1.total_cmp(&other.1));
        let Some(&(_, best, _, best_at_worst)) = ranked.first() else { return Vec::new() };
        let ties = ranked.into_iter().filter(|&(_, cost, at_best, _)| {
            cost <= best * (1.0 + if at_best <= best_at_worst { NO_TIE } else { TIE })
        });
        ties.map(|(run, ..)| run).collect()
    }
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

/// The geometric mean, over the workloads that `allocator` passed, of its cost over the best cost.
pub(crate) fn overall(groups: &[Vec<&Run>], allocator: &str, metric: Metric) -> Option<f64> {
    let log_ratio = |group: &Vec<&Run>| {
        let own = group.iter().find(|run| run.allocator == allocator)?;
        let best = metric.of(metric.leaders(group).first()?)?;
        let counts = metric.ranks(own, group);
        Some((metric.cost(metric.of(own)?) / metric.cost(best)).ln()).filter(|log| counts && log.is_finite())
    };
    let logs: Vec<f64> = groups.iter().filter_map(log_ratio).collect();
    (!logs.is_empty()).then(|| (logs.iter().sum::<f64>() / logs.len() as f64).exp())
}
