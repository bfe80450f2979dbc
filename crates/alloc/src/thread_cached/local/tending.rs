//! Giving unused memory back. There is no background thread, so calls do it a step at a time.

use super::Local;
use crate::os;
use crate::sharing::lock::Lock;
use crate::sharing::word::Word;
use crate::thread_cached::list::List;
use crate::thread_cached::pool::PERIOD;

/// Allocations between two looks at the clock.
pub(super) const TICK: u32 = 64;
const DRAIN_WHEN_TENDING: usize = 1 << 16;

impl<W: Word, L: Lock> Local<W, L> {
    pub(super) fn count_towards_tick(&self, weight: u32) {
        match self.countdown.get().saturating_sub(weight) {
            0 => self.tick(),
            left => self.countdown.set(left),
        }
    }

    pub(super) fn tick(&self) {
        self.countdown.set(TICK);
        let now = os::coarse_millis();
        if now >= self.next_tending.get() && (self.tend(now) | self.tend_orphans(now) | self.pool.purge(now)) {
            // What is left over is done by the next calls, a step each.
            self.next_tending.set(now);
            self.countdown.set(1);
        }
    }

    /// Gives back what has lain unused. Returns whether there is more to do at once.
    #[cold]
    fn tend(&self, now: u64) -> bool {
        if self.drain(DRAIN_WHEN_TENDING) {
            return true;
        }
        for bin in &self.bins {
            if bin.top_when_tended.replace(bin.top.get()) == bin.top.get() {
                self.flush(bin, usize::MAX);
            }
        }
        self.send_all();
        let more = self.pages.purge();
        self.next_tending.set(if more { now } else { now + PERIOD });
        more
    }

    fn tend_orphans(&self, now: u64) -> bool {
        let mut more = false;
        // An orphan's caches are of use only to a thread that comes soon.
        let tend = |orphan: &Self| {
            more |= orphan.drain(DRAIN_WHEN_TENDING) || {
                orphan.settle();
                orphan.tend(now)
            };
        };
        self.with_orphans(|orphan| now >= orphan.next_tending.get(), tend);
        more
    }

    /// Holds each of the `wanted` orphans for the time of `work`.
    pub(in crate::thread_cached) fn with_orphans(&self, wanted: impl Fn(&Self) -> bool, mut work: impl FnMut(&Self)) {
        let taken = List::new();
        self.pool.with(|lists| {
            for orphan in lists.orphans.iter().filter(|orphan| wanted(orphan)) {
                lists.orphans.remove(orphan);
                taken.push(orphan);
            }
        });
        while let Some(orphan) = taken.pop() {
            work(orphan);
            // SAFETY: it has been ours since it left the list.
            unsafe { orphan.abandon() };
        }
    }
}
