//! Counting live bytes without making the threads take turns.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

/// A thread publishes a change of this many bytes at once, since another may be about to undo it.
const MOST_UNPUBLISHED: i64 = 64 << 10;

#[derive(Default)]
pub(super) struct LiveTotal {
    now: AtomicI64,
    peak: AtomicI64,
}

impl LiveTotal {
    pub(super) fn now(&self) -> u64 {
        self.now.load(Relaxed).max(0) as u64
    }

    /// Exact for one thread. With more, each may be off by [`MOST_UNPUBLISHED`].
    pub(super) fn peak(&self) -> u64 {
        self.peak.load(Relaxed) as u64
    }
}

/// One thread's changes since it last added them to the total.
pub(super) struct LiveMeter<'a> {
    total: &'a LiveTotal,
    change: i64,
    highest_change: i64,
}

impl<'a> LiveMeter<'a> {
    pub(super) fn new(total: &'a LiveTotal) -> Self {
        Self { total, change: 0, highest_change: 0 }
    }

    #[inline]
    pub(super) fn add(&mut self, bytes: usize) {
        self.change += bytes as i64;
        self.highest_change = self.highest_change.max(self.change);
        if self.change > MOST_UNPUBLISHED {
            self.publish();
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, bytes: usize) {
        self.change -= bytes as i64;
        if self.change < -MOST_UNPUBLISHED {
            self.publish();
        }
    }

    pub(super) fn publish(&mut self) {
        let before = self.total.now.fetch_add(std::mem::take(&mut self.change), Relaxed);
        self.total.peak.fetch_max(before + std::mem::take(&mut self.highest_change), Relaxed);
    }
}
