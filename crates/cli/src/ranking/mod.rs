//! Who leads, with ties called ties.

mod overall;

use heapquake_driver::internal::median;
use heapquake_driver::{Latency, Repeat, Results, Run, Verdict};
pub(crate) use overall::{Overall, RANKED, overall};

/// Figures closer than this are a tie, however steady their repeats were.
const TIE: f64 = 0.03;
/// Figures further apart than this are no tie, however far a single repeat strayed.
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

    /// Whether `run` may be ranked in its group. Turning requests down is quick and takes no memory, which is
    /// no merit unless all must.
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
        let costs_of = |run: &'r Run| {
            let (low, high) = self.range(run)?;
            let (one, other) = (self.cost(low), self.cost(high));
            Some(Costs { run, median: self.cost(self.of(run)?), lowest: one.min(other), highest: one.max(other) })
        };
        let mut ranked: Vec<_> =
            runs.iter().copied().filter(|run| self.ranks(run, runs)).filter_map(costs_of).collect();
        ranked.sort_by(|one, other| one.median.total_cmp(&other.median));
        let Some(best) = ranked.first() else { return Vec::new() };
        if self == Self::Throughput && spread(best.run).is_some_and(|spread| spread > 2.0 * NOISY_SPREAD) {
            return Vec::new();
        }
        let ties = |costs: &&Costs| {
            let overlaps = costs.lowest <= best.highest;
            costs.median <= best.median * (1.0 + if overlaps { NO_TIE } else { TIE })
        };
        ranked.iter().filter(ties).map(|costs| costs.run).collect()
    }
}

/// One figure of a cell over its repeats, turned so that less is better.
struct Costs<'r> {
    run: &'r Run,
    median: f64,
    lowest: f64,
    highest: f64,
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
