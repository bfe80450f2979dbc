//! The pass that keeps latencies apart: by the size of the block, by the group of the thread, and over time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::call::Function;
use crate::engine::observer::{Checked, Held, Observer};
use crate::engine::passes::Pass;
use crate::engine::signals::Signals;
use crate::engine::thread_pool::{assemble, play_only};
use crate::engine::worker::Worker;
use crate::histogram;
use crate::plan::{ENDLESS, ThreadProgram, Touch};
use crate::results::{Latency, LatencyOfSizes};
use crate::system::clock::Clock;
use crate::system::link::Failure;

/// The largest size in each band.
const BANDS: [u64; 10] = [64, 256, 1 << 10, 4 << 10, 16 << 10, 64 << 10, 256 << 10, 1 << 20, 16 << 20, u64::MAX];
const WINDOWS: usize = 10;

#[derive(Serialize, Deserialize)]
pub(crate) struct Slices {
    pub(crate) by_size: Vec<LatencyOfSizes>,
    pub(crate) by_group: BTreeMap<String, Latency>,
    pub(crate) over_time: Vec<Latency>,
}

struct Slicer<'a> {
    clock: Clock,
    touch: Touch,
    duration: Option<Duration>,
    program: &'a ThreadProgram,
    /// It is `None` during the warm-up.
    started: Option<Instant>,
    position: u64,
    window: usize,
    /// A free's size is told before the call, and a request's after it. This is whichever came first.
    size: usize,
    nanos: u64,
    by_size: Vec<Histogram<u64>>,
    over_time: Vec<Histogram<u64>>,
}

impl Slicer<'_> {
    fn record_for_size(&mut self) {
        if self.started.is_some() {
            self.by_size[BANDS.partition_point(|&most| most < self.size as u64)].saturating_record(self.nanos);
        }
    }
}

impl Observer for Slicer<'_> {
    type Note = ();

    fn at(&mut self, position: u64) {
        self.position = position;
    }

    #[inline]
    fn call<R>(&mut self, _: Function, call: impl FnOnce() -> R) -> R {
        let start = self.clock.read();
        let returned = call();
        self.nanos = self.clock.nanos(start, self.clock.read());
        if self.started.is_some() {
            self.over_time[self.window].saturating_record(self.nanos);
        }
        returned
    }

    unsafe fn allocated(&mut self, block: &mut Held<()>, size: usize, _: bool) -> Checked {
        self.size = size;
        self.record_for_size();
        // SAFETY: the caller's promise.
        unsafe { self.touch.apply(block.start, size) };
        Ok(())
    }

    unsafe fn releasing(&mut self, block: &Held<()>) -> Checked {
        self.size = block.size();
        Ok(())
    }

    fn freed(&mut self) -> Checked {
        self.record_for_size();
        Ok(())
    }

    fn rest(&mut self) {
        let ThreadProgram { warm, end, .. } = *self.program;
        let done = match self.started.zip(self.duration) {
            Some((started, duration)) if end == ENDLESS => started.elapsed().div_duration_f64(duration),
            _ => self.position.saturating_sub(warm) as f64 / (end - warm).max(1) as f64,
        };
        self.window = ((done * WINDOWS as f64) as usize).min(WINDOWS - 1);
    }
}

fn empty_histograms(count: usize) -> Vec<Histogram<u64>> {
    (0..count).map(|_| histogram::empty()).collect()
}

fn add_each(sums: &mut [Histogram<u64>], histograms: &[Histogram<u64>]) {
    sums.iter_mut().zip(histograms).filter(|(_, own)| !own.is_empty()).for_each(|(sum, own)| *sum += own);
}

impl Pass<'_> {
    pub(crate) fn slices(&self) -> Result<Slices, Failure> {
        let (subject, _) = self.subject()?;
        let (plan, signals) = (self.plan, Signals::new(self.plan));
        let workers = Worker::for_plan(plan, &signals, self.link.status_page, |thread| Slicer {
            clock: Clock::get().clone(),
            touch: plan.touch_of(thread),
            duration: plan.duration,
            program: &plan.programs[thread],
            started: None,
            position: 0,
            window: 0,
            size: 0,
            nanos: 0,
            by_size: empty_histograms(BANDS.len()),
            over_time: empty_histograms(WINDOWS),
        });
        let play = |worker: &mut Worker<Slicer>, order| play_only(order, |limit| worker.play(&*subject, limit));
        assemble(plan, self.link, &signals, workers, &play, |pool| {
            self.measured_lap(pool, |slicer| slicer.started = Some(Instant::now()))?;
            let (mut by_size, mut over_time) = (empty_histograms(BANDS.len()), empty_histograms(WINDOWS));
            let (mut by_group, mut threads) = (BTreeMap::new(), 0..);
            pool.each_worker(|worker| {
                let slicer = worker.observer();
                add_each(&mut by_size, &slicer.by_size);
                add_each(&mut over_time, &slicer.over_time);
                if let Some(group) = threads.next().and_then(|thread| plan.group_of(thread)) {
                    let sum = by_group.entry(group.name.clone()).or_insert_with(histogram::empty);
                    slicer.over_time.iter().for_each(|own| *sum += own);
                }
            });
            let bands = BANDS.into_iter().zip(&by_size).filter(|(_, histogram)| !histogram.is_empty());
            let groups = by_group.into_iter().filter(|(_, histogram)| !histogram.is_empty());
            Ok(Slices {
                by_size: bands
                    .map(|(up_to, histogram)| LatencyOfSizes { up_to, latency: Latency::percentiles_of(histogram) })
                    .collect(),
                by_group: groups.map(|(group, histogram)| (group, Latency::percentiles_of(&histogram))).collect(),
                over_time: over_time
                    .iter()
                    .filter(|histogram| !histogram.is_empty())
                    .map(Latency::percentiles_of)
                    .collect(),
            })
        })
    }
}
