//! From a cell's repeats to its figures.

use std::time::Duration;

use super::harness::reference_nanos;
use crate::cell::Cell;
use crate::engine::CallKind;
use crate::engine::passes::{Latencies, Throughput};
use crate::histogram;
use crate::host::task;
use crate::plan::Plan;
use crate::results::{Latency, Repeat, Run};
use crate::statistics::median;
use crate::system::core_distance::round_trip_nanos;
use crate::system::link::Failure;
use crate::system::usage::Usage;

/// A figure is flagged when the loop alone takes more than this share of its time.
const LOOP_SHARE: f64 = 0.5;
/// A throughput pass shorter than this is mostly its own start and end.
const SHORTEST_PASS: Duration = Duration::from_millis(1);
/// The kernel's count of resident pages may lag by this much.
const RESIDENT_SLACK: u64 = 256 << 10;
/// A replay stands for its program while their peaks of live bytes are within this ratio, or this many bytes.
const FAITHFUL_RATIO: f64 = 1.25;
const LIVE_SLACK: u64 = 64 << 10;

pub(super) struct Measured {
    pub(super) repeat: Repeat,
    pub(super) complete: bool,
    usage: Option<Usage>,
    achieved_rate: f64,
}

impl Measured {
    pub(super) fn take(cell: &Cell, budget: Duration, rate: Option<u64>) -> Result<Self, Failure> {
        let speed_before = reference_nanos();
        let mut throughput: Throughput = cell.pass(task::Throughput {}, budget)?;
        if cell.plan.is_uniform && throughput.failed > 0 {
            // The heap may have run out only because it played on past the plan's end.
            let plan = &Plan { is_uniform: false, ..cell.plan.clone() };
            throughput = Cell { plan, ..*cell }.pass(task::Throughput {}, budget)?;
        }
        // A plan that is too short for a steady state is too short for these to mean anything.
        let has_contention = cell.plan.is_steady && cell.plan.programs.len() > 1;
        throughput.evenness = throughput.evenness.filter(|_| has_contention && cell.recipe.has_alike_threads());
        let core_round_trip_ns = has_contention.then(round_trip_nanos).flatten();
        let reference_ns = Some(speed_before.midpoint(reference_nanos()));
        // The clock adds its own time to each call, which must not make a cell partial.
        let scheduled =
            rate.map_or(Duration::ZERO, |rate| Duration::from_secs_f64(throughput.ops as f64 / rate as f64));
        let budget = if throughput.complete { 2 * budget } else { budget / 2 };
        let mut latencies: Latencies = cell.pass(task::Latency { rate }, budget)?;
        if !latencies.complete && scheduled > budget / 2 {
            // The schedule cut it short, and not the allocator. The peaks must still be those of the whole plan.
            let Latencies { complete, peak_live, peak_resident, .. } =
                cell.pass(task::Latency { rate: None }, budget)?;
            latencies = Latencies { complete, peak_live, peak_resident, ..latencies };
        }
        let mut measured = Self::new(throughput, &latencies, reference_ns);
        measured.repeat.core_round_trip_ns = core_round_trip_ns;
        Ok(measured)
    }

    /// Whether the budget ended it long before the end of `plan`.
    pub(super) fn is_far_too_slow(&self, plan: &Plan) -> bool {
        !self.complete && self.repeat.ops < plan.timed_calls() / 4
    }

    pub(super) fn new(throughput: Throughput, latencies: &Latencies, reference_ns: Option<f64>) -> Self {
        let speed = Repeat {
            ops: throughput.ops,
            failed_allocations: throughput.failed,
            ops_per_second: throughput.ops_per_second(),
            throughput_seconds: Some(throughput.laps * throughput.seconds),
            latency_seconds: Some(latencies.seconds),
            evenness: throughput.evenness.map(|share| (1000.0 * share).round() / 1000.0),
            reference_ns,
            ..Repeat::default()
        };
        Self {
            repeat: with_latencies(speed, latencies),
            complete: throughput.complete && latencies.complete,
            usage: throughput.usage,
            achieved_rate: latencies.achieved_rate,
        }
    }
}

/// `repeat` with the figures of a latency pass.
pub(super) fn with_latencies(mut repeat: Repeat, latencies: &Latencies) -> Repeat {
    repeat.peak_live_bytes = latencies.peak_live;
    repeat.peak_rss_bytes = latencies.peak_resident;
    let mut all = histogram::empty();
    for (name, encoded) in CallKind::NAMES.into_iter().zip(&latencies.histograms) {
        if let Some(histogram) = histogram::decode(encoded).filter(|histogram| !histogram.is_empty()) {
            all += &histogram;
            repeat.latency_ns.insert(name.to_owned(), Latency::of(&histogram));
        }
    }
    repeat.all_calls_ns = Latency::of(&all);
    repeat
}

/// The distribution of all repeats together, so that its maximum is the slowest call of any.
fn merged<'l>(latencies: impl Iterator<Item = &'l Latency>) -> Option<Latency> {
    let histograms = latencies.filter_map(|latency| histogram::decode(&latency.histogram));
    let all = histograms.fold(histogram::empty(), |sum, histogram| sum + &histogram);
    (!all.is_empty()).then(|| Latency::of(&all))
}

fn strays(replayed: u64, recorded: u64) -> bool {
    let (low, high) = (replayed.min(recorded), replayed.max(recorded));
    high - low > LIVE_SLACK && high as f64 > FAITHFUL_RATIO * low as f64
}

pub(super) fn summarise(run: &mut Run, plan: &Plan, mut measured: Vec<Measured>, bare_loop: &[f64]) {
    // One repeat that a busy moment cut short says nothing of the allocator, if most were whole.
    if 2 * measured.iter().filter(|one| one.complete).count() > measured.len() {
        measured.retain(|one| one.complete);
    }
    // A cell that was measured only while the cores had moved has no other figures to give.
    if measured.iter().all(|one| one.repeat.cores_had_moved) {
        measured.iter_mut().for_each(|one| one.repeat.cores_had_moved = false);
    }
    run.repeats = measured.iter().map(|one| one.repeat.clone()).collect();
    measured.retain(|one| !one.repeat.cores_had_moved);
    let middle = |figure: fn(&Repeat) -> u64| {
        median(measured.iter().map(|one| figure(&one.repeat) as f64)).unwrap_or(0.0) as u64
    };
    run.ops = middle(|repeat| repeat.ops);
    run.failed_allocations = middle(|repeat| repeat.failed_allocations);
    run.ops_per_second = median(measured.iter().map(|one| one.repeat.ops_per_second));
    run.evenness = median(measured.iter().filter_map(|one| one.repeat.evenness));
    run.loop_ops_per_second = median(bare_loop.iter().copied());
    run.stopped_at_budget = measured.iter().any(|one| !one.complete);
    let usages = || measured.iter().filter_map(|one| one.usage);
    run.cpu_seconds = median(usages().map(|usage| usage.cpu_seconds));
    run.page_faults = median(usages().map(|usage| usage.page_faults as f64)).map(|faults| faults as u64);

    let (live, resident) = (middle(|repeat| repeat.peak_live_bytes), middle(|repeat| repeat.peak_rss_bytes));
    run.peak_live_bytes = plan.peak_bytes.filter(|_| run.failed_allocations == 0).unwrap_or(live);
    if let Some(recorded) = plan.peak_bytes.filter(|_| !run.stopped_at_budget) {
        run.replayed_peak_live_bytes = Some(live);
        run.live_bytes_strayed = run.failed_allocations == 0 && strays(live, recorded);
    }
    if run.stopped_at_budget {
        run.kept_rss_bytes = None;
    } else if plan.touch.every_page && resident + RESIDENT_SLACK < live / 4 * 3 {
        // Each live page is touched, so a heap cannot be smaller than its blocks.
        run.kept_rss_bytes = None;
        let cause = "its pages were resident before the pass, so it has no memory figure; \
                     if the program itself runs on this heap, give it another #[global_allocator]";
        run.warnings.push(cause.to_owned());
    } else {
        run.peak_rss_bytes = Some(resident);
        run.fragmentation =
            (resident > 0 && plan.touch.every_page).then(|| (1.0 - live as f64 / resident as f64).max(0.0));
    }

    run.all_calls_ns = merged(measured.iter().map(|one| &one.repeat.all_calls_ns));
    for name in CallKind::NAMES {
        if let Some(latency) = merged(measured.iter().filter_map(|one| one.repeat.latency_ns.get(name))) {
            run.latency_ns.insert(name.to_owned(), latency);
        }
    }

    let loop_share = run.ops_per_second.zip(run.loop_ops_per_second).map_or(0.0, |(own, bare)| own / bare);
    let seconds = median(measured.iter().filter_map(|one| one.repeat.throughput_seconds));
    if seconds.is_some_and(|seconds| seconds < SHORTEST_PASS.as_secs_f64()) {
        run.warnings.push("a pass took under a millisecond, so its throughput is mostly noise; raise --ops".to_owned());
    } else if loop_share > LOOP_SHARE {
        let warning = "the harness alone takes over half of this time, so the allocator is faster than it looks";
        run.warnings.push(warning.to_owned());
    }
    let achieved = median(measured.iter().map(|one| one.achieved_rate)).unwrap_or(0.0);
    if run.paced_rate.is_some_and(|rate| achieved < 0.95 * plan.least_share_of_rate() * rate as f64) {
        run.warnings
            .push(format!("it reached only {achieved:.0} paced ops/s, so its latency is a backlog; lower the rate"));
    }
    for repeat in &mut run.repeats {
        repeat.latency_ns.values_mut().chain([&mut repeat.all_calls_ns]).for_each(|latency| latency.histogram.clear());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peak_that_is_far_from_the_recorded_one_is_marked() {
        let strayed = |recorded: u64, replayed: u64| {
            let repeat = Repeat { peak_live_bytes: replayed, peak_rss_bytes: replayed, ..Repeat::default() };
            let measured = Measured { repeat, complete: true, usage: None, achieved_rate: 0.0 };
            let mut run = Run::new("tlsf", "trace", 2, 1);
            summarise(&mut run, &Plan { peak_bytes: Some(recorded), ..Plan::default() }, vec![measured], &[]);
            assert_eq!((run.peak_live_bytes, run.replayed_peak_live_bytes), (recorded, Some(replayed)));
            run.live_bytes_strayed
        };
        assert!(strayed(1_000_000, 1_300_000) && strayed(1_000_000, 700_000));
        assert!(!strayed(1_000_000, 1_200_000) && !strayed(10_000, 30_000));
    }
}
