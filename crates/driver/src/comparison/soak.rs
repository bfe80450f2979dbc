//! One cell of a soak: a single pass, whose samples become the cell's figures as they arrive.

use std::cell::RefCell;
use std::time::Duration;

use hdrhistogram::Histogram;

use super::progress::Reporter;
use crate::cell::Cell;
use crate::engine::CallKind;
use crate::engine::passes::{SoakSample, Soaked};
use crate::histogram;
use crate::host::Host;
use crate::input::units::show_size;
use crate::plan::Plan;
use crate::results::{Interval, Latency, MemorySample, Repeat, Run};
use crate::system::link::Failure;
use crate::system::load::LoadWatch;

/// The samples so far.
struct History {
    intervals: Vec<Interval>,
    by_call: [Histogram<u64>; 4],
    last: Option<SoakSample>,
}

impl History {
    fn new() -> Self {
        Self { intervals: Vec::new(), by_call: std::array::from_fn(|_| histogram::empty()), last: None }
    }

    fn add(&mut self, sample: SoakSample) {
        // A pass that was killed from outside is started again.
        if sample.number == 0 {
            *self = Self::new();
        }
        let mut all_calls = histogram::empty();
        for (sum, encoded) in self.by_call.iter_mut().zip(&sample.histograms) {
            if let Some(own) = histogram::decode(encoded) {
                *sum += &own;
                all_calls += &own;
            }
        }
        let (start_seconds, earlier_ops) = self.last.as_ref().map_or((0.0, 0), |last| (last.seconds, last.ops));
        self.intervals.push(Interval {
            start_seconds,
            seconds: sample.seconds - start_seconds,
            ops: sample.ops - earlier_ops,
            all_calls_ns: Latency::of(&all_calls),
            rss_bytes: sample.resident,
            live_bytes: sample.live,
        });
        self.last = Some(sample);
    }

    fn summarise(self, plan: &Plan, run: &mut Run) {
        let Some(last) = self.last else { return };
        let mut all_calls = histogram::empty();
        for (name, own) in CallKind::NAMES.into_iter().zip(&self.by_call).filter(|(_, own)| !own.is_empty()) {
            all_calls += own;
            run.latency_ns.insert(name.to_owned(), Latency::of(own));
        }
        run.all_calls_ns = (!all_calls.is_empty()).then(|| Latency::of(&all_calls));
        run.ops = last.ops;
        run.failed_allocations = last.verified.failed;
        run.ops_per_second = Some(last.ops as f64 / last.playing_seconds.max(1e-9));
        run.peak_live_bytes = last.verified.peak_live;
        run.peak_rss_bytes = Some(last.peak_resident);
        run.fragmentation =
            (last.peak_resident > 0).then(|| (1.0 - run.peak_live_bytes as f64 / last.peak_resident as f64).max(0.0));
        let without_histogram = |latency: &Latency| Latency { histogram: String::new(), ..latency.clone() };
        run.repeats = vec![Repeat {
            ops: run.ops,
            failed_allocations: run.failed_allocations,
            ops_per_second: run.ops_per_second.unwrap_or_default(),
            peak_live_bytes: run.peak_live_bytes,
            peak_rss_bytes: last.peak_resident,
            latency_ns: run.latency_ns.iter().map(|(call, own)| (call.clone(), without_histogram(own))).collect(),
            all_calls_ns: without_histogram(&Latency::of(&all_calls)),
            ..Repeat::default()
        }];
        let mut ops = 0;
        for Interval { start_seconds, seconds, ops: own_ops, rss_bytes, live_bytes, .. } in self.intervals.clone() {
            ops += own_ops;
            run.timeline.push(MemorySample { ops, seconds: start_seconds + seconds, rss_bytes, live_bytes });
        }
        let achieved = last.ops as f64 / last.unpaused_seconds.max(1e-9);
        if run.paced_rate.is_some_and(|rate| achieved < 0.95 * plan.least_share_of_rate() * rate as f64) {
            let cause =
                format!("it reached only {achieved:.0} paced ops/s, so its latency is a backlog; lower the rate");
            run.warnings.push(cause);
        }
        run.warnings.extend(growth(&self.intervals));
        run.intervals = self.intervals;
    }
}

/// A warning if resident memory was still rising at the end, and the live bytes do not explain it.
fn growth(intervals: &[Interval]) -> Option<String> {
    const SLACK: u64 = 1 << 20;
    let quarter = intervals.len() / 4;
    let (second, last) = (&intervals[quarter..2 * quarter], &intervals[intervals.len() - quarter..]);
    let before = second.iter().map(|interval| interval.rss_bytes).max()?;
    let after = last.iter().map(|interval| interval.rss_bytes).min()?;
    let most_live = |part: &[Interval]| part.iter().map(|interval| interval.live_bytes).max().unwrap_or(0);
    let explained = 2 * most_live(last).saturating_sub(most_live(second));
    (after > before + before / 10 + explained + SLACK).then(|| {
        let (before, after) = (show_size(before), show_size(after));
        format!(
            "its resident memory kept growing, from {before} in the second quarter of the soak to {after} in the last"
        )
    })
}

/// Soaks `cell` for `time`, and fills `run` in. After a failure or an interrupt, it has the figures up to then.
pub(super) fn run(cell: &Cell, time: Duration, reporter: &Reporter, run: &mut Run) -> Result<(), Failure> {
    run.soak_seconds = Some(time.as_secs_f64());
    run.heap_size = cell.bounds.total;
    let history = RefCell::new(History::new());
    let watch = |lines: &[u8]| {
        for sample in lines.split(|&byte| byte == b'\n').filter_map(|line| serde_json::from_slice(line).ok()) {
            history.borrow_mut().add(sample);
            history.borrow().intervals.last().inspect(|interval| reporter.soaking(run, interval));
        }
        reporter.tick();
    };
    let load = LoadWatch::start();
    let outcome = Cell { host: Host { watch: Some(&watch), ..cell.host }, ..*cell }.soak(time, run.paced_rate);
    run.machine_was_busy = load.was_too_busy_for(cell.plan.programs.len());
    let history = history.into_inner();
    let soaked_for = history.last.as_ref().map(|last| last.seconds);
    if let Some(last) = &history.last {
        run.add_verified(&last.verified);
    }
    history.summarise(cell.plan, run);
    let stop = match (outcome, soaked_for) {
        (Ok(Soaked { kept, map }), _) => {
            (run.kept_rss_bytes, run.heap_map) = (Some(kept), map);
            return Ok(());
        }
        (Err(Failure::Interrupted), Some(_)) => "it was interrupted",
        (Err(Failure::OverTheLimit), Some(_)) => "it reached the memory limit",
        (Err(failure), _) => return Err(failure),
    };
    let (done, planned) = (soaked_for.unwrap_or_default(), time.as_secs_f64());
    run.warnings.push(format!("{stop} after {done:.1} of its {planned:.1} seconds"));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_growth_that_lasts_and_that_live_bytes_do_not_explain_is_reported() {
        let grows = |rss: fn(u64) -> u64, live: fn(u64) -> u64| {
            let interval =
                |at| Interval { rss_bytes: rss(at) << 20, live_bytes: live(at) << 20, ..Interval::default() };
            growth(&(0..100).map(interval).collect::<Vec<_>>()).is_some()
        };
        assert!(grows(|at| 10 + at, |_| 8));
        assert!(!grows(|at| 10 + at.min(30), |_| 8));
        assert!(!grows(|at| 10 + at, |at| 8 + at));
        assert!(!grows(|at| 10 + at % 20, |_| 8));
        assert!(growth(&[]).is_none());
    }
}
