//! Telling a subject's own stalls from the machine's interruptions.
//!
//! By its length alone, a long call looks like a preempted one. So each thread reads the clock after every few
//! hundred ops, and when those took long, it asks the kernel how much of the time went to other programs.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::channel::Halt;
use super::wait::take_time_waited;
use crate::system::thread_usage::ThreadUsage;

/// The ops between two readings of the clock.
const STRETCH_OPS: u64 = 512;
/// After a stretch that takes this long, the kernel is asked.
const LONG_STRETCH: Duration = Duration::from_micros(100);
/// It is also asked this often, so that many brief interruptions do not add up to hide a stall.
const LONGEST_UNASKED: Duration = Duration::from_millis(5);
/// A stall is a stretch that takes this long, and this many times the usual. A shorter delay matters only if it
/// is frequent, and is then part of the steady time of every pass.
const SHORTEST_STALL: Duration = Duration::from_micros(500);
const STALL_FACTOR: f64 = 8.0;

/// The time of a pass, without what went to other programs.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct OwnTime {
    /// The calls that were made.
    pub ops: u64,
    /// The requests among them that returned null.
    pub failed: u64,
    /// The seconds outside the subject's stalls.
    pub steady_seconds: f64,
    /// The seconds with them.
    pub seconds: f64,
    /// A pass of this many calls is long enough to meet the longest kind of stall twice.
    pub ops_to_see_stalls: u64,
}

/// One thread's account of its time.
#[derive(Clone, Copy, Default)]
pub(super) struct Meter {
    ops: u64,
    steady: Duration,
    stalled: Duration,
    /// What went to other programs, and to asking the kernel.
    lost: Duration,
    /// The first stall of about the greatest length, and the steady time before it.
    longest_stall: Duration,
    steady_before_it: Duration,
}

impl Meter {
    /// Plays from the position `from` to `limit`. `play_to` returns why it stopped, and at what position.
    pub(super) fn play(&mut self, from: u64, limit: u64, mut play_to: impl FnMut(u64) -> (Halt, u64)) -> Halt {
        let entered = Instant::now();
        let mut usage = ThreadUsage::read();
        self.lost += usage.at - entered;
        take_time_waited();
        let (mut started, mut position) = (usage.at, from);
        loop {
            let (halt, reached) = play_to(limit.min(position.saturating_add(STRETCH_OPS)));
            let ended = Instant::now();
            let mut own = ended - started;
            started = ended;
            if own > LONG_STRETCH || ended - usage.at > LONGEST_UNASKED {
                let earlier = std::mem::replace(&mut usage, ThreadUsage::read());
                started = usage.at;
                // The kernel's figure may include an interruption while it was being asked.
                let asking = started - ended;
                let lost = usage.lost_since(earlier).saturating_sub(asking.saturating_sub(LONG_STRETCH)).min(own);
                self.lost += lost + asking;
                own -= lost;
            }
            self.add(own.saturating_sub(take_time_waited()), reached - position);
            position = reached;
            if !matches!(halt, Halt::Arrived) || position >= limit {
                return halt;
            }
        }
    }

    fn add(&mut self, own: Duration, ops: u64) {
        // The first ops set the usual time, however long they take.
        let usual = || self.steady.as_secs_f64() * STRETCH_OPS as f64 / self.ops as f64;
        if own > SHORTEST_STALL && self.ops >= STRETCH_OPS && own.as_secs_f64() > STALL_FACTOR * usual() {
            self.stalled += own;
            if own > 2 * self.longest_stall {
                (self.longest_stall, self.steady_before_it) = (own, self.steady);
            }
        } else {
            self.steady += own;
        }
        self.ops += ops;
    }

    /// The share of this thread's pass that a later pass needs, to meet its longest kind of stall twice. Stalls that
    /// come at random may have come early, so this is also at least what holds two that cost a tenth of the time.
    fn share_to_see_stalls(&self) -> f64 {
        let spacing = self.steady_before_it.max(9 * self.longest_stall);
        (2.2 * spacing.div_duration_f64(self.steady)).min(1.0)
    }
}

/// Joins the threads' accounts of a pass that took `elapsed` on a machine with `cores`.
pub(super) fn own_time(meters: &[Meter], elapsed: Duration, cores: usize) -> OwnTime {
    let sum = |part: fn(&Meter) -> Duration| meters.iter().map(part).sum::<Duration>();
    // One thread's delay holds the others up only if they wait for it. Where they do not, taking every delay off
    // the elapsed time takes too much: the pass cannot be shorter than its busiest thread, or its work on all cores.
    let without = |delays: Duration, work: fn(&Meter) -> Duration| {
        let busiest = meters.iter().map(work).max().unwrap_or_default();
        elapsed.saturating_sub(delays).max(busiest).max(sum(|meter| meter.steady) / cores as u32).as_secs_f64()
    };
    let most_stalled = meters.iter().max_by_key(|meter| meter.stalled);
    let ops: u64 = meters.iter().map(|meter| meter.ops).sum();
    OwnTime {
        steady_seconds: without(sum(|meter| meter.lost + meter.stalled), |meter| meter.steady).max(1e-9),
        seconds: without(sum(|meter| meter.lost), |meter| meter.steady + meter.stalled).max(1e-9),
        ops_to_see_stalls: most_stalled.map_or(0, |meter| (ops as f64 * meter.share_to_see_stalls()) as u64),
        ..OwnTime::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLI: Duration = Duration::from_millis(1);

    fn meter(steady: u32, stalled: u32, lost: u32) -> Meter {
        Meter { steady: steady * MILLI, stalled: stalled * MILLI, lost: lost * MILLI, ..Meter::default() }
    }

    fn millis(meters: &[Meter], elapsed: u32) -> [f64; 2] {
        let time = own_time(meters, elapsed * MILLI, 2);
        [time.steady_seconds, time.seconds].map(|seconds| (1e3 * seconds).round())
    }

    #[test]
    fn stalls_count_as_far_as_they_held_the_pass_up() {
        assert_eq!(millis(&[meter(100, 10, 30)], 140), [100.0, 110.0]);
        // Two threads stall side by side, and then two wait for each other's stalls.
        assert_eq!(millis(&[meter(100, 10, 0); 2], 110), [100.0, 110.0]);
        assert_eq!(millis(&[meter(100, 10, 0); 2], 120), [100.0, 120.0]);
        // Eight threads that take two cores from each other have lost nothing to other programs.
        assert_eq!(millis(&[meter(100, 0, 300); 8], 400), [400.0, 400.0]);
    }

    #[test]
    fn a_sleep_is_a_stall_and_ops_that_are_always_slow_are_not() {
        let stalled = |sleeps_at: fn(u64) -> bool| {
            let mut meter = Meter::default();
            meter.play(0, 8 * STRETCH_OPS, |limit| {
                if sleeps_at(limit / STRETCH_OPS) {
                    std::thread::sleep(20 * MILLI);
                }
                (Halt::Arrived, limit)
            });
            meter.stalled
        };
        assert!(stalled(|stretch| stretch == 5) > 10 * MILLI);
        assert_eq!(stalled(|_| true), Duration::ZERO);
    }
}
