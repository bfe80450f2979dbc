//! The pass that follows memory op by op, and reads what is kept once every block is freed.

use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::pass::{POLL_INTERVAL, Pass};
use crate::call::Function;
use crate::engine::live::{LiveMeter, LiveTotal};
use crate::engine::observer::{Checked, Held, Observer};
use crate::engine::signals::Signals;
use crate::engine::thread_pool::{Order, Overseer, assemble, lock};
use crate::engine::worker::Worker;
use crate::plan::{ENDLESS, Touch};
use crate::results::MemorySample;
use crate::system::link::Failure;
use crate::system::resident::Resident;

const MOST_SAMPLES: usize = 96;
/// After a call for this much, a sample need not wait for the end of a chunk of ops.
const LARGE: usize = 1 << 20;

#[derive(Serialize, Deserialize)]
pub(crate) struct Memory {
    pub(crate) timeline: Vec<MemorySample>,
    /// `None` if the plan was not played to its end.
    pub(crate) kept: Option<u64>,
}

/// The workers take the samples themselves, since nothing here is timed.
struct Timeline {
    live: LiveTotal,
    started: Instant,
    calls: AtomicU64,
    /// The calls between two samples. It doubles whenever there are too many.
    gap: AtomicU64,
    samples: Mutex<Vec<MemorySample>>,
}

impl Timeline {
    fn advance(&self, calls: u64) {
        let before = self.calls.fetch_add(calls, Relaxed);
        let gap = self.gap.load(Relaxed);
        if before / gap == (before + calls) / gap {
            return;
        }
        let mut samples = lock(&self.samples);
        if samples.len() == MOST_SAMPLES {
            let mut numbers = 0..;
            samples.retain(|_| numbers.next().is_some_and(|number| number % 2 == 0));
            self.gap.store(2 * gap, Relaxed);
        }
        // A gap is better than a zero.
        if let Ok(resident) = Resident::read() {
            let seconds = (self.started.elapsed().as_secs_f64() * 1e4).round() / 1e4;
            samples.push(MemorySample {
                ops: self.calls.load(Relaxed),
                seconds,
                rss_bytes: resident.now,
                live_bytes: self.live.now(),
            });
        }
    }
}

struct Meter<'a> {
    timeline: &'a Timeline,
    live: LiveMeter<'a>,
    touch: Touch,
    calls: u64,
}

impl Observer for Meter<'_> {
    type Note = ();

    fn call<R>(&mut self, _: Function, call: impl FnOnce() -> R) -> R {
        self.calls += 1;
        call()
    }

    unsafe fn allocated(&mut self, block: &mut Held<()>, size: usize, _: bool) -> Checked {
        self.live.add(size);
        // SAFETY: the caller's promise.
        unsafe { self.touch.apply(block.start, size) };
        if size >= LARGE {
            self.rest();
        }
        Ok(())
    }

    unsafe fn releasing(&mut self, block: &Held<()>) -> Checked {
        self.live.remove(block.size());
        Ok(())
    }

    unsafe fn kept(&mut self, block: &Held<()>) -> Checked {
        self.live.add(block.size());
        Ok(())
    }

    fn rest(&mut self) {
        self.live.publish();
        self.timeline.advance(std::mem::take(&mut self.calls));
    }
}

impl Pass<'_> {
    pub(crate) fn memory(&self) -> Result<Memory, Failure> {
        let (subject, subject_bytes) = self.subject()?;
        let (subject, signals) = (&*subject, Signals::new(self.plan));
        let ops: u64 = self
            .plan
            .programs
            .iter()
            .map(|program| if program.end == ENDLESS { program.warm } else { self.plan.end_for_memory(program) })
            .sum();
        let timeline = &Timeline {
            live: LiveTotal::default(),
            started: Instant::now(),
            calls: AtomicU64::new(0),
            gap: AtomicU64::new(ops / MOST_SAMPLES as u64 + 1),
            samples: Mutex::new(Vec::with_capacity(MOST_SAMPLES)),
        };
        let meter = |thread| Meter {
            timeline,
            live: LiveMeter::new(&timeline.live),
            touch: self.plan.touch_of(thread),
            calls: 0,
        };
        let workers = Worker::for_plan(self.plan, &signals, self.link.status_page, meter);
        let play = |worker: &mut Worker<Meter>, order| match order {
            Order::PlayTo(limit) => worker.play(subject, limit),
            Order::FreeAll => worker.free_all(subject),
        };
        assemble(self.plan, self.link, &signals, workers, &play, |pool| {
            let baseline = self.baseline(pool, subject_bytes)?;
            let budget = Some(self.plan.duration.unwrap_or(3 * self.budget));
            let go_on = &mut || self.has_memory();
            let is_whole = self.is_whole(&pool.play_to(
                |program| self.plan.end_for_memory(program),
                Overseer { budget, every: POLL_INTERVAL, go_on },
            )?);
            let own = |sample: &MemorySample| MemorySample {
                rss_bytes: sample.rss_bytes.saturating_sub(baseline),
                ..*sample
            };
            let samples = lock(&timeline.samples).iter().map(own).collect();
            pool.leg(|_| Order::FreeAll, Overseer { budget: None, every: POLL_INTERVAL, go_on: &mut || true })?;
            self.stay_idle(self.plan.idle);
            let kept = Resident::read()?.now.saturating_sub(baseline);
            Ok(Memory { timeline: samples, kept: is_whole.then_some(kept) })
        })
    }
}
