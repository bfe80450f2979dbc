//! The observer that times each call. Between calls it makes blocks resident, so that the same
//! pass measures memory.

use std::ops::Range;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::live::{LiveMeter, LiveTotal};
use super::observer::{Checked, Held, Observer};
use super::pace::Pace;
use crate::call::Function;
use crate::plan::Touch;
use crate::system::clock::Clock;

/// The calls that have a histogram each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum CallKind {
    Malloc,
    Calloc,
    Realloc,
    Free,
}

impl CallKind {
    pub(crate) const NAMES: [&str; 4] = ["malloc", "calloc", "realloc", "free"];

    /// An observer is told of a call as one of the four basic functions.
    #[inline]
    pub(super) fn of(function: Function) -> Self {
        match function {
            Function::MALLOC => Self::Malloc,
            Function::CALLOC => Self::Calloc,
            Function::FREE => Self::Free,
            _ => Self::Realloc,
        }
    }
}

/// Times calls, and keeps their latencies.
pub(crate) trait Stopwatch: Send {
    fn time<R>(&mut self, function: Function, call: impl FnOnce() -> R) -> R;

    /// See [`Observer::entering_part`].
    fn entering_part(&mut self, _calls: Range<u64>, _own_calls: u64) {}
}

pub(crate) struct Timed<'a, S> {
    pub(super) stopwatch: S,
    pub(super) live: LiveMeter<'a>,
    pub(super) touch: Touch,
}

pub(crate) type Time<'a> = Timed<'a, OwnStopwatch<'a>>;

pub(crate) struct OwnStopwatch<'a> {
    clock: Clock,
    pub(super) histograms: [Histogram<u64>; 4],
    /// The warm-up is not paced, so the schedule waits here until it is over.
    next_pace: Option<Pace<'a>>,
    pace: Option<Pace<'a>>,
}

impl<'a> Time<'a> {
    pub(super) fn new(live: &'a LiveTotal, next_pace: Option<Pace<'a>>, touch: Touch) -> Self {
        Self { stopwatch: OwnStopwatch::new(next_pace), live: LiveMeter::new(live), touch }
    }

    pub(super) fn restart(&mut self) {
        self.stopwatch.restart();
    }
}

impl<'a> OwnStopwatch<'a> {
    pub(super) fn new(next_pace: Option<Pace<'a>>) -> Self {
        let mut histograms = std::array::from_fn(|_| crate::histogram::empty());
        // Touches their pages, which would otherwise count as the allocator's.
        histograms.iter_mut().for_each(Histogram::reset);
        Self { clock: Clock::get().clone(), histograms, next_pace, pace: None }
    }

    /// Forgets the calls so far. The schedule starts at the first restart, and ends at the second.
    pub(super) fn restart(&mut self) {
        self.pace = self.next_pace.take();
        self.histograms.iter_mut().for_each(Histogram::reset);
    }
}

impl Stopwatch for OwnStopwatch<'_> {
    #[inline(always)]
    fn time<R>(&mut self, function: Function, call: impl FnOnce() -> R) -> R {
        let turn = match &mut self.pace {
            Some(pace) => pace.wait(&self.clock),
            None => Some((self.clock.read(), 0)),
        };
        let returned = call();
        let end = self.clock.read();
        if let Some((start, late)) = turn {
            self.histograms[CallKind::of(function) as usize].saturating_record(late + self.clock.nanos(start, end));
        }
        returned
    }

    fn entering_part(&mut self, calls: Range<u64>, own_calls: u64) {
        if let Some(pace) = &mut self.pace {
            pace.spread_over(calls, own_calls);
        }
    }
}

impl<S: Stopwatch> Observer for Timed<'_, S> {
    type Note = ();

    #[inline(always)]
    fn call<R>(&mut self, function: Function, call: impl FnOnce() -> R) -> R {
        self.stopwatch.time(function, call)
    }

    #[inline]
    unsafe fn allocated(&mut self, block: &mut Held<()>, size: usize, _: bool) -> Checked {
        self.live.add(size);
        // SAFETY: the caller's promise.
        unsafe { self.touch.apply(block.start, size) };
        Ok(())
    }

    #[inline]
    unsafe fn releasing(&mut self, block: &Held<()>) -> Checked {
        self.live.remove(block.size());
        Ok(())
    }

    unsafe fn kept(&mut self, block: &Held<()>) -> Checked {
        self.live.add(block.size());
        Ok(())
    }

    fn entering_part(&mut self, calls: Range<u64>, own_calls: u64) {
        self.stopwatch.entering_part(calls, own_calls);
    }

    fn rest(&mut self) {
        self.live.publish();
    }
}
