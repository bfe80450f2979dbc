//! The observer that times each call into memory that outlives a killed process.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::call::Function;
use crate::engine::live::{LiveMeter, LiveTotal};
use crate::engine::time::{CallKind, Stopwatch, Timed};
use crate::histogram;
use crate::plan::Touch;
use crate::system::clock::Clock;

/// As in the histograms that these become: 128 steps to each doubling, up to 2^40.
const STEP_BITS: u32 = 7;
const BUCKETS: usize = (41 - STEP_BITS as usize) << STEP_BITS;

/// Counts for each kind of call. One process at a time writes them.
pub(super) struct SharedHistograms([[AtomicU64; BUCKETS]; 4]);

fn bucket_of(nanos: u64) -> usize {
    let shift = (nanos | 1 << STEP_BITS).ilog2() - STEP_BITS;
    (((shift as usize) << STEP_BITS) + (nanos >> shift) as usize).min(BUCKETS - 1)
}

fn lowest_in(bucket: usize) -> u64 {
    let shift = (bucket >> STEP_BITS).saturating_sub(1);
    ((bucket - (shift << STEP_BITS)) as u64) << shift
}

impl SharedHistograms {
    pub(super) fn merged<'h>(all: impl Iterator<Item = &'h Self>) -> [String; 4] {
        let mut merged: [_; 4] = std::array::from_fn(|_| histogram::empty());
        for histograms in all {
            for (sum, counts) in merged.iter_mut().zip(&histograms.0) {
                let counted =
                    counts.iter().map(|count| count.load(Relaxed)).enumerate().filter(|&(_, count)| count > 0);
                counted.for_each(|(bucket, count)| sum.saturating_record_n(lowest_in(bucket), count));
            }
        }
        merged.each_ref().map(histogram::encode)
    }
}

pub(super) struct SharedStopwatch<'a> {
    clock: Clock,
    histograms: &'a SharedHistograms,
}

pub(super) type SharedTime<'a> = Timed<'a, SharedStopwatch<'a>>;

impl<'a> SharedTime<'a> {
    pub(super) fn new(histograms: &'a SharedHistograms, live: &'a LiveTotal, touch: Touch) -> Self {
        Self {
            stopwatch: SharedStopwatch { clock: Clock::get().clone(), histograms },
            live: LiveMeter::new(live),
            touch,
        }
    }
}

impl Stopwatch for SharedStopwatch<'_> {
    #[inline]
    fn time<R>(&mut self, function: Function, call: impl FnOnce() -> R) -> R {
        let start = self.clock.read();
        let returned = call();
        let count =
            &self.histograms.0[CallKind::of(function) as usize][bucket_of(self.clock.nanos(start, self.clock.read()))];
        count.store(count.load(Relaxed) + 1, Relaxed);
        returned
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_are_those_of_the_histogram() {
        let histogram = histogram::empty();
        for nanos in (0..3000).chain([65_535, 65_536, 123_456_789, (1 << 40) - 1]) {
            assert_eq!(lowest_in(bucket_of(nanos)), histogram.lowest_equivalent(nanos));
        }
    }
}
