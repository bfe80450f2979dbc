//! Giving unused memory back. There is no background thread, so calls do it a step at a time: for their
//! own heap, and as helpers for those whose threads sleep or have ended.

use core::sync::atomic::Ordering::Relaxed;

use super::freeing::Drained;
use super::heap::{Local, TICK};
use crate::os;
use crate::sharing::word::Word;
use crate::thread_cached::pool::{PERIOD, PoolLock, Sweep};
use crate::thread_cached::segment::SHAPES;

/// A thread that takes `SLOW_MILLIS` from one look to the next looks after this many allocations.
const SHORTEST_TICK: u32 = 2;
const SLOW_MILLIS: u64 = 50;
/// These bound one step: the blocks that it takes from an inbox, and the heaps at which it looks.
const BLOCKS_IN_A_STEP: usize = 1 << 13;
const HEAPS_IN_A_STEP: usize = 32;

/// What a helper found to do for a heap.
#[derive(PartialEq, Eq)]
enum Help {
    NotNeeded,
    Given,
    Unfinished,
}

impl<W: Word, L: PoolLock> Local<W, L> {
    pub(super) fn count_towards_tick(&self, weight: u32) {
        match self.countdown.get().saturating_sub(weight) {
            0 => self.tick(),
            left => self.countdown.set(left),
        }
    }

    pub(super) fn tick(&self) {
        let now = os::coarse_millis();
        let is_slow = now.saturating_sub(self.last_tick.replace(now)) >= SLOW_MILLIS;
        self.tick_length.update(|length| if is_slow { SHORTEST_TICK } else { TICK.min(length + 1) });
        self.countdown.set(self.tick_length.get());
        if now >= self.next_tending.get() {
            self.tend(now);
        }
    }

    #[cold]
    fn tend(&self, now: u64) {
        let has_more = self.claimed(|| self.tend_own(now))
            || self.pool.purge(now)
            || self.pool.try_sweep(|sweep| self.sweep(sweep, now)).unwrap_or(false);
        if has_more {
            // What is left over is done by the next calls, a step each.
            self.countdown.set(1);
        } else {
            self.next_tending.set(now + PERIOD / 2);
        }
    }

    /// Gives back a step of this heap's unused memory. Returns whether there is more to do at once.
    fn tend_own(&self, now: u64) -> bool {
        if now < self.next_purge.get() {
            return false;
        } else if self.drain_into_bins(BLOCKS_IN_A_STEP) || self.pages.purge() {
            return true;
        }
        for (bin, top_when_tended) in self.bins.iter().zip(&self.tops_when_tended) {
            if top_when_tended.replace(bin.top.get()) == bin.top.get() {
                self.flush(bin, usize::MAX);
            }
        }
        self.send_all();
        self.pages.age();
        self.next_purge.set(now + PERIOD);
        false
    }

    /// One step of the round of all heaps. Returns whether the round goes on.
    fn sweep(&self, sweep: &Sweep<Self>, now: u64) -> bool {
        if sweep.next_heap.get().is_none() && now >= sweep.next_round.get() {
            sweep.next_round.set(now + PERIOD / 2);
            sweep.next_heap.set(Self::all(self.pool).next());
        }
        for _ in 0..HEAPS_IN_A_STEP {
            let Some(heap) = sweep.next_heap.get() else { break };
            let help = heap.claim.try_help(|| heap.help(now)).unwrap_or(Help::NotNeeded);
            if help != Help::Unfinished {
                sweep.next_heap.set(heap.older);
            }
            if help != Help::NotNeeded {
                return true;
            }
        }
        sweep.next_heap.get().is_some()
    }

    /// Gives back a step of this heap's unused memory, on behalf of its owner. The caller has the claim.
    fn help(&self, now: u64) -> Help {
        // An owner that is awake gets the time to do this itself.
        let grace = if self.is_orphan() { 0 } else { PERIOD };
        if now < self.next_purge.get() + grace {
            return Help::NotNeeded;
        }
        let drained = self.drain_into_pages(BLOCKS_IN_A_STEP);
        if drained == Drained::Nothing && self.is_fully_purged.get() {
            return Help::NotNeeded;
        }
        self.is_fully_purged.set(false);
        if drained == Drained::Part || self.pages.purge() {
            return Help::Unfinished;
        }
        self.empty_as_a_helper();
        self.is_fully_purged.set(!self.pages.age());
        self.next_purge.set((now + PERIOD).saturating_sub(grace));
        Help::Given
    }

    fn empty_as_a_helper(&self) {
        // An orphan's caches are of use only to a thread that comes soon.
        if self.is_orphan() {
            self.empty_caches();
        }
        self.return_to_pool(self.pages.give_up_empty());
    }

    fn empty_caches(&self) {
        for bin in &self.bins {
            self.flush(bin, usize::MAX);
        }
        self.send_all();
    }

    /// Empties the inbox, every cache and the outboxes.
    #[cold]
    pub(in crate::thread_cached) fn settle(&self) {
        self.claimed(|| {
            self.drain_into_pages(usize::MAX);
            self.empty_caches();
            self.return_to_pool(self.pages.give_up_empty());
        });
    }

    /// Gives every free block that can be reached back to its page, and calls `then` on each heap that it could claim.
    pub(in crate::thread_cached) fn settle_all(&self, then: impl Fn(&Self)) {
        self.settle();
        for heap in Self::all(self.pool) {
            let help = || {
                heap.drain_into_pages(usize::MAX);
                heap.empty_as_a_helper();
                heap.is_fully_purged.set(false);
                then(heap);
            };
            self.pool.as_the_helper(|| heap.claim.try_help(help));
        }
        self.settle();
    }

    /// Frees all the room that can be reached, once the system has refused memory.
    #[cold]
    pub(super) fn make_room(&self) {
        self.settle_all(|_| ());
    }

    /// Gives all free memory back to the system now. Returns whether there was any.
    pub(in crate::thread_cached) fn trim(&self) -> bool {
        let had_any = core::cell::Cell::new(false);
        let purge = |heap: &Self| {
            had_any.set(heap.pages.age() || had_any.get());
            while heap.pages.purge() {}
        };
        self.settle_all(purge);
        self.claimed(|| purge(self));
        self.pool.purge_all() || had_any.get()
    }

    /// The bytes of all heaps' small blocks and spans. Those in other threads' caches count too.
    pub(in crate::thread_cached) fn bytes_in_all_pages(&self) -> usize {
        self.claimed(|| self.drain_into_pages(usize::MAX));
        let cached: usize =
            self.bins.iter().zip(&SHAPES).map(|(bin, shape)| bin.blocks().len() * shape.size as usize).sum();
        Self::all(self.pool).map(|heap| heap.pages.taken_bytes.load(Relaxed)).sum::<usize>().saturating_sub(cached)
    }
}
