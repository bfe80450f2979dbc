//! Judging two allocators that were measured in pairs.
//!
//! The time of a call has two parts, which need different passes. Its steady part moves with the machine's speed, so
//! it comes from many short pairs. Rare stalls show only in a long pass, over which that speed drifts; but their share
//! of the pass's own time does not. The ratio of throughputs is the product of the two.

use heapquake_driver::internal::{OwnTime, Pairs, estimator_for, median};
use heapquake_driver::{Estimator, Judgement, Metric, Ratio, Results};

use super::changes::{CellChange, Change, Changes, FIGURES};
use crate::words::{plural, show_nanos, workload_name};

/// A long pass of fewer seconds than this can miss the stalls that the gate is meant to find.
const FULL_LONG_PASS: f64 = 0.55;

/// How two allocators are judged.
#[derive(Clone, Copy)]
pub(crate) struct Gate {
    estimator: Estimator,
    threshold: f64,
    clock_step: f64,
}

/// What the long pairs of a cell say.
#[derive(Clone, Copy)]
pub(super) enum Stalls {
    /// There has been no long pair yet.
    Unknown,
    /// The long pairs put the two sides within this factor of each other, which is too little to matter.
    Alike(f64),
    /// Stalls multiply the ratio of the steady times by this.
    Differ(Ratio),
}

/// How many times as long a pass took as it would have without its stalls.
fn stall_factor(time: OwnTime) -> f64 {
    time.seconds / time.steady_seconds
}

/// The seconds of a call in each short pair. Where there can be no long pairs, these include the stalls.
pub(super) fn short_times(pairs: &Pairs) -> impl Iterator<Item = [f64; 2]> {
    let seconds = |time: OwnTime| if pairs.can_go_on { time.steady_seconds } else { time.seconds };
    pairs.short.iter().map(move |pair| pair.map(|time| seconds(time) / time.ops.max(1) as f64))
}

/// The share of each side's time that went to stalls, over all long pairs.
fn stall_shares(pairs: &Pairs) -> Option<[f64; 2]> {
    let share = |side: usize| {
        let sum = |part: fn(OwnTime) -> f64| pairs.long.iter().map(|pair| part(pair[side])).sum::<f64>();
        1.0 - sum(|time| time.steady_seconds) / sum(|time| time.seconds)
    };
    (!pairs.long.is_empty()).then(|| [share(0), share(1)])
}

/// The product of two estimates from different passes. Their errors are independent, and so add up as squares.
fn product(mut one: Ratio, other: Ratio) -> Ratio {
    let below = f64::hypot((one.ratio / one.low).ln(), (other.ratio / other.low).ln());
    let above = f64::hypot((one.high / one.ratio).ln(), (other.high / other.ratio).ln());
    one.ratio *= other.ratio;
    one.low = one.ratio / below.exp();
    one.high = one.ratio * above.exp();
    one
}

fn medians(rounds: &[[f64; 2]]) -> Option<[f64; 2]> {
    let [base, new] = [0, 1].map(|side| median(rounds.iter().map(|round| round[side])));
    Some([base?, new?])
}

impl Gate {
    pub(crate) fn new(results: &Results, cells: usize, threshold: f64) -> Self {
        // Each cell has an interval for each figure, and one for its stalls.
        let estimator = Estimator::new().shared_among(cells * (FIGURES.len() + 1));
        Self { estimator, threshold, clock_step: results.harness.map_or(0.0, |harness| harness.clock_step_ns) }
    }

    /// A tail rests on few calls, and moves with whatever interrupts them, so it is judged more coarsely.
    fn threshold_for(self, metric: Metric) -> f64 {
        match metric {
            Metric::P99 => 5.0 * self.threshold,
            Metric::P999 => 10.0 * self.threshold,
            _ => self.threshold,
        }
    }

    /// Interruptions are left out of these times, so even a very short pass counts as one of the usual length.
    fn estimator_of_time(self) -> Estimator {
        estimator_for(self.estimator, Metric::Throughput, u64::MAX)
    }

    pub(super) fn steady_time(self, pairs: &Pairs) -> Option<Ratio> {
        // Stalls are counted apart, so a slow pass is no more than one of many.
        self.estimator_of_time().levels().paired(short_times(pairs))
    }

    pub(super) fn stalls(self, pairs: &Pairs) -> Stalls {
        let factors = || pairs.long.iter().map(|pair| pair.map(stall_factor));
        let is_small = |factor: f64| factor.ln().abs() <= self.threshold / 4.0;
        // Where both sides stall, one pair can agree by chance: the machine may have held the old one up.
        let are_alike =
            |old: f64| (is_small(old) || pairs.long.len() > 1) && factors().all(|[old, new]| is_small(new / old));
        match (factors().next(), self.estimator_of_time().paired(factors())) {
            _ if !pairs.can_go_on => Stalls::Alike(1.0),
            (Some([old, new]), _) if are_alike(old) => Stalls::Alike(new / old),
            (_, Some(ratio)) => Stalls::Differ(ratio),
            (_, None) => Stalls::Unknown,
        }
    }

    fn throughput(self, pairs: &Pairs) -> Option<Change> {
        let steady = self.steady_time(pairs)?;
        let stalls = self.stalls(pairs);
        let (cost, shares) = match stalls {
            Stalls::Unknown => (steady, [0.0; 2]),
            Stalls::Alike(factor) => (steady.widened(factor), stall_shares(pairs).unwrap_or_default()),
            Stalls::Differ(ratio) => (product(steady, ratio), stall_shares(pairs)?),
        };
        let times = medians(&short_times(pairs).collect::<Vec<_>>())?;
        let rates = [0, 1].map(|side| (1.0 - shares[side]) / times[side]);
        let mut change = Change::new(Metric::Throughput, rates, cost, self.threshold, self.clock_step);
        // Stalls that have not been looked for may yet be there.
        if matches!(stalls, Stalls::Unknown) && change.verdict != Judgement::Worse {
            change.verdict = Judgement::TooNoisy;
        }
        Some(change)
    }

    fn change(self, metric: Metric, pairs: &Pairs) -> Option<Change> {
        if metric == Metric::Throughput {
            return self.throughput(pairs);
        }
        let figures = pairs.latencies.iter().map(|[old, new]| Some([metric.of_repeat(old)?, metric.of_repeat(new)?]));
        let rounds: Vec<[f64; 2]> = figures.flatten().collect();
        let calls = pairs.latencies.first()?[0].all_calls_ns.count;
        let cost = estimator_for(self.estimator, metric, calls).paired(rounds.iter().copied())?;
        Some(Change::new(metric, medians(&rounds)?, cost, self.threshold_for(metric), self.clock_step))
    }

    pub(super) fn cell(self, pairs: &Pairs) -> Option<CellChange> {
        let [old, new] = &pairs.runs;
        let name = format!("{}, {}", workload_name(new), plural(pairs.short.len() + pairs.long.len(), "pair"));
        let changes = FIGURES.into_iter().filter_map(|metric| self.change(metric, pairs)).collect();
        let mut cell = CellChange::new(name, Some(old), Some(new), changes)?;
        if let (Some(news), Some(fault)) = (&mut cell.news, &new.fault) {
            *news += &format!(": {}", fault.message);
        }
        cell.stalls = stall_shares(pairs);
        Some(cell)
    }

    pub(crate) fn compare(self, all: &[Pairs]) -> Changes {
        let mut warnings = Vec::new();
        let refuses = |[old, new]: &[OwnTime; 2]| old.failed == 0 && new.failed > 0;
        for pairs in all.iter().filter(|pairs| pairs.short.iter().chain(&pairs.long).any(refuses)) {
            let workload = workload_name(&pairs.runs[1]);
            warnings.push(format!("on {workload} the new one turns requests down, which flatters its figures."));
        }
        let long_passes =
            all.iter().filter_map(|pairs| pairs.long.first()).map(|[old, new]| old.seconds.max(new.seconds));
        if let Some(seconds) = long_passes.reduce(f64::min).filter(|&seconds| seconds < FULL_LONG_PASS) {
            warnings.push(format!(
                "a stall that comes less often than every {} may have been missed; a longer --duration looks further.",
                show_nanos(1e9 * seconds)
            ));
        }
        Changes::new(self.threshold, warnings, all.iter().filter_map(|pairs| self.cell(pairs)).collect())
    }
}
