//! The throughput pass and the latency pass.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{GLANCE, Pass};
use crate::engine::crew::{Crew, Overseer, assemble, play_only};
use crate::engine::live::LiveTotal;
use crate::engine::observer::Observer;
use crate::engine::pace::Pace;
use crate::engine::signals::Signals;
use crate::engine::worker::Worker;
use crate::engine::{Count, Time};
use crate::histogram;
use crate::plan::Lane;
use crate::system::link::Failure;
use crate::system::resident::Resident;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Throughput {
    pub(crate) ops: u64,
    pub(crate) failed: u64,
    pub(crate) seconds: f64,
    /// Whether it played the whole plan.
    pub(crate) complete: bool,
}

impl Throughput {
    pub(crate) fn ops_per_second(&self) -> f64 {
        self.ops as f64 / self.seconds.max(1e-9)
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Latencies {
    /// Encoded, in the order of `CallKind`.
    pub(crate) histograms: [String; 4],
    pub(crate) achieved_rate: f64,
    pub(crate) peak_live: u64,
    pub(crate) peak_resident: u64,
}

impl Pass<'_> {
    /// Warms up, calls `restart` on each observer, and plays the part that counts.
    fn measure<O: Observer>(&self, crew: &mut Crew<O>, restart: fn(&mut O)) -> Result<Throughput, Failure> {
        let leg = |crew: &mut Crew<O>, goal: fn(&Lane) -> u64, budget: Option<Duration>| {
            crew.play_to(goal, Overseer { budget, every: GLANCE, go_on: &mut || self.has_memory() })
        };
        leg(crew, |lane| lane.filled, None)?;
        let warm = leg(crew, |lane| lane.warm, Some(self.budget / 2))?.arrived;
        crew.each_worker(|worker| restart(worker.observer()));
        let before = crew.tally();
        let timed = leg(crew, |lane| lane.end, Some(self.plan.duration.unwrap_or(self.budget)))?;
        let after = crew.tally();
        Ok(Throughput {
            ops: after.calls - before.calls,
            failed: after.failed - before.failed,
            seconds: timed.elapsed.as_secs_f64(),
            complete: (warm && timed.arrived) || self.plan.duration.is_some(),
        })
    }

    pub(crate) fn throughput(&self) -> Result<Throughput, Failure> {
        let (subject, _) = self.subject()?;
        let signals = Signals::new(self.plan);
        let workers = Worker::for_plan(self.plan, &signals, self.link.board, |_| Count);
        let play = |worker: &mut _, order| play_only(order, |limit| subject.play_counted(worker, limit));
        assemble(self.plan, self.link, &signals, workers, &play, |crew| self.measure(crew, |_| ()))
    }

    /// With a `rate`, in ops per second, calls are issued on a schedule.
    pub(crate) fn latency(&self, rate: Option<u64>) -> Result<Latencies, Failure> {
        let (subject, subject_bytes) = self.subject()?;
        let (signals, live) = (Signals::new(self.plan), LiveTotal::default());
        let pace = |lane| rate.map(|rate| Pace::new(rate, lane, self.plan.lanes.len(), &signals, self.link.board));
        let workers = Worker::for_plan(self.plan, &signals, self.link.board, |lane| Time::new(&live, pace(lane)));
        let play = |worker: &mut _, order| play_only(order, |limit| subject.play_timed(worker, limit));
        assemble(self.plan, self.link, &signals, workers, &play, |crew| {
            let baseline = self.baseline(crew, subject_bytes)?;
            let achieved_rate = self.measure(crew, Time::restart)?.ops_per_second();
            let peak_resident = Resident::read()?.peak.saturating_sub(baseline);
            let mut merged: [_; 4] = std::array::from_fn(|_| histogram::empty());
            crew.each_worker(|worker| {
                merged.iter_mut().zip(&worker.observer().stopwatch.histograms).for_each(|(sum, own)| *sum += own);
            });
            Ok(Latencies {
                histograms: merged.each_ref().map(histogram::encode),
                achieved_rate,
                peak_live: live.peak(),
                peak_resident,
            })
        })
    }
}
