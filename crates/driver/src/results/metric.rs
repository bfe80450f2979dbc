//! The figures by which cells are compared.

use super::model::{Latency, Repeat, Run, Verdict};
use crate::statistics::{Estimator, Ratio};

/// A pass with fewer calls than this can be mostly one interruption.
const VERY_SHORT_PASS: u64 = 10_000;

/// A figure by which cells are compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Metric {
    /// Calls a second. As a cost, it is the time for each call.
    Throughput,
    /// The median latency.
    P50,
    /// The 99th percentile of latency.
    P99,
    /// The 99.9th percentile of latency.
    P999,
    /// The 99.99th percentile of latency.
    P9999,
    /// The peak of resident memory.
    Memory,
}

impl Metric {
    /// This percentile in nanoseconds, if it is one and at least one call lies beyond it.
    pub fn percentile(self, latency: &Latency) -> Option<f64> {
        let (nanos, calls_needed) = match self {
            Self::P50 => (latency.p50, 2),
            Self::P99 => (latency.p99, 100),
            Self::P999 => (latency.p99_9, 1000),
            Self::P9999 => (latency.p99_99, 10_000),
            Self::Throughput | Self::Memory => return None,
        };
        (latency.count >= calls_needed).then_some(nanos as f64)
    }

    /// This figure of a cell, if the cell passed and has it.
    pub fn of(self, run: &Run) -> Option<f64> {
        match self {
            _ if run.verdict != Verdict::Pass => None,
            Self::Throughput => run.ops_per_second,
            Self::Memory => run.peak_rss_bytes.map(|bytes| bytes as f64),
            _ => self.percentile(run.all_calls_ns.as_ref().or(run.latency_ns.get("malloc"))?),
        }
    }

    /// This figure of one repeat, if it has it.
    pub fn of_repeat(self, repeat: &Repeat) -> Option<f64> {
        match self {
            Self::Throughput => Some(repeat.ops_per_second),
            Self::Memory => Some(repeat.peak_rss_bytes as f64),
            _ => self.percentile(&repeat.all_calls_ns),
        }
    }

    /// Turns a figure into one of which less is better.
    pub fn cost(self, figure: f64) -> f64 {
        if self == Self::Throughput { 1.0 / figure } else { figure }
    }
}

/// Sets `estimator` up for the costs of `metric` in passes of `ops` calls.
pub fn estimator_for(estimator: Estimator, metric: Metric, ops: u64) -> Estimator {
    let worst_noise = match metric {
        Metric::Memory => 0.15,
        _ if (1..VERY_SHORT_PASS).contains(&ops) => 1.4,
        Metric::Throughput | Metric::P50 => 0.25,
        Metric::P99 | Metric::P999 | Metric::P9999 => 0.7,
    };
    let estimator = estimator.worst_noise(worst_noise);
    if metric == Metric::Throughput { estimator } else { estimator.levels() }
}

/// The cost in each of these repeats of a cell, or that of the whole cell if there are none.
fn costs<'r>(metric: Metric, run: &Run, repeats: impl IntoIterator<Item = &'r Repeat>) -> Option<Vec<f64>> {
    let whole = metric.of(run)?;
    let repeats: Vec<f64> = repeats.into_iter().filter_map(|repeat| metric.of_repeat(repeat)).collect();
    let figures = if repeats.is_empty() { vec![whole] } else { repeats };
    Some(figures.into_iter().map(|figure| metric.cost(figure)).collect())
}

impl Estimator {
    /// The cost of `new` over that of `base`, for two cells of one `Comparison` on the same workload and threads,
    /// whose repeats were interleaved. Above 1, `new` is worse. Returns `None` unless both cells have the figure.
    pub fn interleaved_runs(self, metric: Metric, base: &Run, new: &Run) -> Option<Ratio> {
        let (base_costs, new_costs) = (costs(metric, base, &base.repeats)?, costs(metric, new, &new.repeats)?);
        if base_costs.len() != new_costs.len() {
            return self.separate_runs(metric, base, new);
        }
        estimator_for(self, metric, base.ops.max(new.ops)).paired(base_costs.into_iter().zip(new_costs).map(Into::into))
    }

    /// The same for cells that were measured at different times. See [`Estimator::unpaired`] for what that leaves out.
    pub fn separate_runs(self, metric: Metric, base: &Run, new: &Run) -> Option<Ratio> {
        estimate_apart(self, metric, &[base], &[new])
    }
}

/// The cost of `new` over that of `base`, where each side is one cell or the same cell in several results.
pub fn estimate_apart(estimator: Estimator, metric: Metric, base: &[&Run], new: &[&Run]) -> Option<Ratio> {
    let all_costs = |runs: &[&Run]| -> Vec<f64> {
        runs.iter().filter_map(|run| costs(metric, run, run.counted_repeats())).flatten().collect()
    };
    let ops = base.iter().chain(new).map(|run| run.ops).max()?;
    estimator_for(estimator, metric, ops).unpaired(all_costs(base), all_costs(new))
}
