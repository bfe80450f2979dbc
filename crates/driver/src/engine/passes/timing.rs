//! The throughput pass and the latency pass.

use std::sync::Mutex;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::pass::{POLL_INTERVAL, Pass};
use crate::engine::count::Count;
use crate::engine::live::LiveTotal;
use crate::engine::meter::{self, Meter, OwnTime};
use crate::engine::observer::Observer;
use crate::engine::pace::{Pace, Schedule};
use crate::engine::signals::Signals;
use crate::engine::thread_pool::{Leg, Overseer, ThreadPool, assemble, lock, play_only};
use crate::engine::time::Time;
use crate::engine::worker::Worker;
use crate::histogram;
use crate::plan::{ENDLESS, ThreadProgram};
use crate::system::link::Failure;
use crate::system::resident::Resident;
use crate::system::usage::Usage;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Throughput {
    pub(crate) ops: u64,
    pub(crate) failed: u64,
    /// Without `idle_seconds`, in which no thread of a replay had a call to make.
    pub(crate) seconds: f64,
    pub(crate) idle_seconds: f64,
    /// Whether it played the whole plan.
    pub(crate) complete: bool,
    pub(crate) usage: Option<Usage>,
    /// How many times over it played `ops` calls. The other figures are scaled to playing them once.
    pub(crate) laps: f64,
    pub(crate) evenness: Option<f64>,
}

impl Throughput {
    pub(crate) fn ops_per_second(&self) -> f64 {
        self.ops as f64 / self.seconds.max(1e-9)
    }

    /// One lap or more together, scaled to `ops` calls. The slow laps may be those with the subject's rare costs, so
    /// all count in full.
    fn scaled(laps: &[Self], ops: u64) -> Self {
        let times_over = calls_in(laps).max(1) as f64 / ops.max(1) as f64;
        let scaled = |figure: fn(&Self) -> f64| laps.iter().map(figure).sum::<f64>() / times_over;
        let usage = Usage {
            cpu_seconds: scaled(|lap| lap.usage.unwrap_or_default().cpu_seconds),
            page_faults: scaled(|lap| lap.usage.unwrap_or_default().page_faults as f64).round() as u64,
        };
        let longest = laps.iter().max_by(|one, other| one.seconds.total_cmp(&other.seconds));
        Self {
            ops,
            seconds: scaled(|lap| lap.seconds),
            usage: Some(usage),
            laps: times_over,
            evenness: longest.and_then(|lap| lap.evenness),
            ..laps[0]
        }
    }
}

fn calls_in(laps: &[Throughput]) -> u64 {
    laps.iter().map(|lap| lap.ops).sum()
}

fn seconds_in(laps: &[Throughput]) -> f64 {
    laps.iter().map(|lap| lap.seconds).sum()
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Latencies {
    /// Encoded, in the order of `CallKind`.
    pub(crate) histograms: [String; 4],
    pub(crate) complete: bool,
    pub(crate) achieved_rate: f64,
    /// How long calls were timed for.
    pub(crate) seconds: f64,
    pub(crate) peak_live: u64,
    pub(crate) peak_resident: u64,
}

/// A quick allocator plays a steady plan again until it has been timed for this long.
const SHORTEST_PASS: Duration = Duration::from_millis(20);
/// A lap that the clock ends is given this much more, since its threads start a moment after the clock.
const TIME_TO_START: Duration = Duration::from_millis(1);
/// A plan of very few calls is not worth starting the threads for more often than this.
const MOST_LAPS: usize = 2000;

impl Pass<'_> {
    fn play_to<O: Observer>(
        &self,
        pool: &mut ThreadPool<O>,
        goal: impl Fn(&ThreadProgram) -> u64,
        budget: Option<Duration>,
    ) -> Result<Leg, Failure> {
        pool.play_to(goal, Overseer { budget, every: POLL_INTERVAL, go_on: &mut || self.has_memory() })
    }

    /// Returns whether the warm-up came to its end.
    fn warm_up<O: Observer>(&self, pool: &mut ThreadPool<O>) -> Result<bool, Failure> {
        self.play_to(pool, |program| program.filled, None)?;
        Ok(self.play_to(pool, |program| program.warm, Some(self.budget))?.arrived)
    }

    /// Plays the part that counts, so many rounds later than the plan has it.
    fn lap<O: Observer>(
        &self,
        pool: &mut ThreadPool<O>,
        rounds_later: u64,
        is_warm: bool,
    ) -> Result<Throughput, Failure> {
        // An allocator that is too slow for the warm-up gets no more than a rough figure.
        let rough = (self.budget / 4).max(SHORTEST_PASS + 5 * TIME_TO_START).min(self.budget);
        let budget = self.plan.duration.unwrap_or(if is_warm { self.budget } else { rough });
        let lap = self.time(pool, |program| program.end.saturating_add(rounds_later * program.round_len()), budget)?;
        Ok(Throughput { complete: is_warm && lap.complete, ..lap })
    }

    fn time<O: Observer>(
        &self,
        pool: &mut ThreadPool<O>,
        goal: impl Fn(&ThreadProgram) -> u64,
        budget: Duration,
    ) -> Result<Throughput, Failure> {
        let (before, usage) = (pool.tally(), Usage::own());
        let timed = self.play_to(pool, goal, Some(budget))?;
        let (usage, after) = (Usage::own().since(usage), pool.tally());
        Ok(Throughput {
            ops: after.calls - before.calls,
            failed: after.failed - before.failed,
            seconds: (timed.elapsed - timed.idle).as_secs_f64(),
            idle_seconds: timed.idle.as_secs_f64(),
            complete: self.is_whole(&timed),
            usage: Some(usage),
            laps: 1.0,
            evenness: timed.evenness,
        })
    }

    /// Warms up, has every observer `restart`, and plays the part that counts.
    pub(in crate::engine) fn measured_lap<O: Observer>(
        &self,
        pool: &mut ThreadPool<O>,
        restart: impl Fn(&mut O),
    ) -> Result<Throughput, Failure> {
        let is_warm = self.warm_up(pool)?;
        pool.each_worker(|worker| restart(worker.observer()));
        self.lap(pool, 0, is_warm)
    }

    /// Plays one more lap after the whole plan, unless the `laps` so far are long enough. The observers are told to
    /// `restart` just before it.
    pub(in crate::engine) fn next_lap<O: Observer>(
        &self,
        pool: &mut ThreadPool<O>,
        laps: &[Throughput],
        restart: impl Fn(&mut O),
    ) -> Result<Option<Throughput>, Failure> {
        let left = SHORTEST_PASS.saturating_sub(Duration::from_secs_f64(seconds_in(laps)));
        let can_repeat = self.plan.is_steady && self.plan.duration.is_none() && laps[0].complete;
        if !can_repeat || left.is_zero() || laps.len() >= MOST_LAPS || !self.has_memory() {
            return Ok(None);
        }
        let lap = if self.plan.is_uniform {
            pool.each_worker(|worker| restart(worker.observer()));
            Throughput { complete: true, ..self.time(pool, |_| ENDLESS, left + TIME_TO_START)? }
        } else {
            let rounds = laps.len() as u64 * self.plan.timed_rounds();
            let to_the_start =
                self.play_to(pool, |program| program.warm + rounds * program.round_len(), Some(self.budget))?;
            pool.each_worker(|worker| restart(worker.observer()));
            self.lap(pool, rounds, to_the_start.arrived)?
        };
        // A heap that the plan fits may run out in these extra laps, and null is returned quickly.
        let failure_rate = |lap: &Throughput| lap.failed as f64 / lap.ops.max(1) as f64;
        Ok((lap.complete && failure_rate(&lap) <= 2.0 * failure_rate(&laps[0])).then_some(lap))
    }

    /// Lets all threads play until the plan's number of calls is made and the shortest pass is over, and stops them
    /// together. With a share of the calls each, the last thread would end with the heap to itself.
    fn play_by_the_clock<O: Observer>(&self, pool: &mut ThreadPool<O>) -> Result<Throughput, Failure> {
        let calls = self.plan.counted_calls();
        let mut laps = Vec::new();
        loop {
            let (played, seconds) = (calls_in(&laps), seconds_in(&laps));
            let for_the_calls = seconds * calls.saturating_sub(played) as f64 / played.max(1) as f64;
            let left =
                for_the_calls.max(SHORTEST_PASS.as_secs_f64() - seconds).min(self.budget.as_secs_f64() - seconds);
            if !laps.is_empty() && (left <= 0.0 || !self.has_memory()) {
                let failed = laps.iter().map(|lap| lap.failed).sum();
                return Ok(Throughput {
                    failed,
                    complete: played >= calls,
                    ..Throughput::scaled(&laps, played.min(calls))
                });
            }
            laps.push(self.time(pool, |_| ENDLESS, Duration::from_secs_f64(left) + TIME_TO_START)?);
        }
    }

    pub(crate) fn throughput(&self) -> Result<Throughput, Failure> {
        let (subject, _) = self.subject()?;
        let signals = Signals::new(self.plan);
        let workers =
            Worker::for_plan(self.plan, &signals, self.link.status_page, |thread| Count(self.plan.touch_of(thread)));
        let play = |worker: &mut _, order| play_only(order, |limit| subject.play_counted(worker, limit));
        assemble(self.plan, self.link, &signals, workers, &play, |pool| {
            let is_warm = self.warm_up(pool)?;
            if self.plan.is_uniform && is_warm {
                return self.play_by_the_clock(pool);
            }
            let mut laps = vec![self.lap(pool, 0, is_warm)?];
            while let Some(lap) = self.next_lap(pool, &laps, |_| ())? {
                laps.push(lap);
            }
            Ok(Throughput::scaled(&laps, laps[0].ops))
        })
    }

    /// Plays the part that counts, and goes on in whole rounds up to about `ops` calls. Every call is in the result.
    pub(crate) fn own_time(&self, ops: u64) -> Result<OwnTime, Failure> {
        let (subject, _) = self.subject()?;
        let signals = Signals::new(self.plan);
        let workers =
            Worker::for_plan(self.plan, &signals, self.link.status_page, |thread| Count(self.plan.touch_of(thread)));
        let meters: Vec<Mutex<Meter>> = workers.iter().map(|_| Mutex::default()).collect();
        let play = |worker: &mut Worker<Count>, order| {
            play_only(order, |limit| {
                // The thread works on a copy, since the meters of two threads may share a cache line.
                let shared = &meters[worker.thread_slot()];
                let mut meter = *lock(shared);
                let from = worker.position();
                let halt = meter.play(from, limit, |limit| (subject.play_counted(worker, limit), worker.position()));
                *lock(shared) = meter;
                halt
            })
        };
        let round: u64 = self.plan.programs.iter().map(ThreadProgram::round_len).fold(0, u64::saturating_add);
        let more_rounds = ops.saturating_sub(self.plan.timed_calls()) / round.max(1);
        assemble(self.plan, self.link, &signals, workers, &play, |pool| {
            let is_warm = self.warm_up(pool)?;
            meters.iter().for_each(|meter| *lock(meter) = Meter::default());
            let lap = self.lap(pool, more_rounds, is_warm)?;
            let meters: Vec<Meter> = meters.iter().map(|meter| *lock(meter)).collect();
            let mut time = meter::own_time(&meters, Duration::from_secs_f64(lap.seconds), crate::system::cores());
            if self.plan.epochs.is_some() {
                // The threads of a replay give their cores up so often that the kernel's counts tell nothing.
                (time.steady_seconds, time.seconds) = (lap.seconds.max(1e-9), lap.seconds.max(1e-9));
            }
            Ok(OwnTime { ops: lap.ops, failed: lap.failed, ..time })
        })
    }

    /// With a `rate`, in ops per second, calls are issued on a schedule.
    pub(crate) fn latency(&self, rate: Option<u64>) -> Result<Latencies, Failure> {
        let (subject, subject_bytes) = self.subject()?;
        let (signals, live) = (Signals::new(self.plan), LiveTotal::default());
        let schedule = rate.map(|rate| Schedule::new(self.plan, rate));
        let pace = |thread_slot| {
            schedule.as_ref().map(|schedule| Pace::new(schedule, thread_slot, &signals, self.link.status_page))
        };
        let workers = Worker::for_plan(self.plan, &signals, self.link.status_page, |thread_slot| {
            Time::new(&live, pace(thread_slot), self.plan.touch_of(thread_slot))
        });
        let play = |worker: &mut _, order| play_only(order, |limit| subject.play_timed(worker, limit));
        assemble(self.plan, self.link, &signals, workers, &play, |pool| {
            let baseline = self.baseline(pool, subject_bytes)?;
            let mut first_peak = None;
            if self.plan.has_memory_of_one_round && self.plan.programs[0].warm > 0 {
                self.play_to(pool, |program| self.plan.end_for_memory(program), Some(self.budget))?;
                first_peak = Some(Resident::read()?.peak);
            }
            let lap = self.measured_lap(pool, Time::restart)?;
            let peak_resident = first_peak.unwrap_or(Resident::read()?.peak).saturating_sub(baseline);
            // Memory is judged on the plan alone, which every allocator has played.
            let peak_live = live.peak();
            let mut merged: [_; 4] = std::array::from_fn(|_| histogram::empty());
            let (mut laps, mut next) = (Vec::new(), Some(lap));
            while let Some(lap) = next {
                pool.each_worker(|worker| {
                    merged.iter_mut().zip(&worker.observer().stopwatch.histograms).for_each(|(sum, own)| *sum += own);
                });
                laps.push(lap);
                next = if rate.is_none() { self.next_lap(pool, &laps, Time::restart)? } else { None };
            }
            Ok(Latencies {
                histograms: merged.each_ref().map(histogram::encode),
                complete: lap.complete,
                achieved_rate: lap.ops as f64 / (lap.seconds + lap.idle_seconds).max(1e-9),
                seconds: seconds_in(&laps),
                peak_live,
                peak_resident,
            })
        })
    }
}
