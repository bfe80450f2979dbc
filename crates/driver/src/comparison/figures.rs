//! From a cell's repeats to its figures.

use std::time::Duration;

use super::harness::reference_nanos;
use crate::cell::Cell;
use crate::engine::CallKind;
use crate::engine::passes::{Latencies, Throughput};
use crate::histogram;
use crate::host::Task;
use crate::plan::Plan;
use crate::results::{Latency, Repeat, Run};
use crate::statistics::median;
use crate::system::link::Failure;

/// A figure is flagged when the loop alone takes more than this share of its time.
const LOOP_SHARE: f64 = 0.5;
/// A throughput pass shorter than this is mostly its own start and end.
const SHORTEST_PASS: Duration = Duration::from_millis(1);
/// The kernel's count of resident pages may lag by this much.
const RESIDENT_SLACK: u64 = 256 << 10;

pub(super) struct Measured {
    repeat: Repeat,
    seconds: f64,
    complete: bool,
    achieved_rate: f64,
}

impl Measured {
    pub(super) fn take(cell: &Cell, budget: Duration, rate: Option<u64>) -> Result<Self, Failure> {
        let speed_before = reference_nanos();
        let throughput = cell.pass(Task::Throughput, budget)?;
        let reference_ns = Some(speed_before.midpoint(reference_nanos()));
        let latencies = cell.pass(Task::Latency(rate), budget)?;
        Ok(Self::new(throughput, &latencies, reference_ns))
    }

    pub(super) fn new(throughput: Throughput, latencies: &Latencies, reference_ns: Option<f64>) -> Self {
        let mut repeat = Repeat {
            ops: throughput.ops,
            failed_allocations: throughput.failed,
            ops_per_second: throughput.ops_per_second(),
            peak_live_bytes: latencies.peak_live,
            peak_rss_bytes: latencies.peak_resident,
            reference_ns,
            ..Repeat::default()
        };
        let mut all = histogram::empty();
        for (name, encoded) in CallKind::NAMES.into_iter().zip(&latencies.histograms) {
            if let Some(histogram) = histogram::decode(encoded).filter(|histogram| !histogram.is_empty()) {
                all += &histogram;
                repeat.latency_ns.insert(name.to_owned(), Latency::of(&histogram));
            }
        }
        repeat.all_calls_ns = Latency::of(&all);
        Self {
            repeat,
            seconds: throughput.seconds,
            complete: throughput.complete,
            achieved_rate: latencies.achieved_rate,
        }
    }
}

/// One whole distribution, so that the table, the charts and the exports agree.
fn typical<'l>(latencies: impl Iterator<Item = &'l Latency>) -> Option<Latency> {
    let mut latencies: Vec<_> = latencies.collect();
    latencies.sort_by_key(|latency| (latency.p99, latency.p99_9));
    latencies.get(latencies.len() / 2).copied().cloned()
}

pub(super) fn summarise(run: &mut Run, plan: &Plan, measured: Vec<Measured>, bare_loop: &[f64]) {
    let middle = |figure: fn(&Repeat) -> u64| {
        median(measured.iter().map(|one| figure(&one.repeat) as f64)).unwrap_or(0.0) as u64
    };
    run.ops = middle(|repeat| repeat.ops);
    run.failed_allocations = middle(|repeat| repeat.failed_allocations);
    run.ops_per_second = median(measured.iter().map(|one| one.repeat.ops_per_second));
    run.loop_ops_per_second = median(bare_loop.iter().copied());
    run.stopped_at_budget = measured.iter().any(|one| !one.complete);

    let (live, resident) = (middle(|repeat| repeat.peak_live_bytes), middle(|repeat| repeat.peak_rss_bytes));
    run.peak_live_bytes = plan.peak_bytes.filter(|_| run.failed_allocations == 0).unwrap_or(live);
    // Each live page is touched, so a heap cannot be smaller than its blocks.
    if resident + RESIDENT_SLACK < live / 4 * 3 {
        let cause = "its pages were resident before the pass, so it has no memory figure; \
                     if the program itself runs on this heap, give it another #[global_allocator]";
        run.warnings.push(cause.to_owned());
    } else {
        run.peak_rss_bytes = Some(resident);
        run.fragmentation = (resident > 0).then(|| (1.0 - live as f64 / resident as f64).max(0.0));
    }

    run.all_calls_ns = typical(measured.iter().map(|one| &one.repeat.all_calls_ns));
    for name in CallKind::NAMES {
        let latency = typical(measured.iter().filter_map(|one| one.repeat.latency_ns.get(name)));
        run.latency_ns.extend(latency.map(|latency| (name.to_owned(), latency)));
    }

    let loop_share = run.ops_per_second.zip(run.loop_ops_per_second).map_or(0.0, |(own, bare)| own / bare);
    if median(measured.iter().map(|one| one.seconds)).is_some_and(|seconds| seconds < SHORTEST_PASS.as_secs_f64()) {
        run.warnings.push("a pass took under a millisecond, so its throughput is mostly noise; raise --ops".to_owned());
    } else if loop_share > LOOP_SHARE {
        let percent = (100.0 * loop_share).min(100.0);
        run.warnings.push(format!(
            "the harness alone takes {percent:.0}% of this time, so the allocator is faster than it looks"
        ));
    }
    let achieved = median(measured.iter().map(|one| one.achieved_rate)).unwrap_or(0.0);
    if run.paced_rate.is_some_and(|rate| achieved < 0.95 * rate as f64) {
        run.warnings
            .push(format!("it reached only {achieved:.0} paced ops/s, so its latency is a backlog; lower the rate"));
    }
    run.repeats = measured.into_iter().map(|one| one.repeat).collect();
    for repeat in &mut run.repeats {
        repeat.latency_ns.values_mut().chain([&mut repeat.all_calls_ns]).for_each(|latency| latency.histogram.clear());
    }
}
