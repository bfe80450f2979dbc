//! The time in which at least one thread of a replay had calls to make.
//!
//! The rest of a replay's time goes to waking threads, switching between them and starting them, which is the
//! harness's doing. With more threads than cores it can be most of the time.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

/// Its counters order nothing. The total is read only when no thread is playing.
pub(super) struct Activity {
    origin: Instant,
    playing: AtomicUsize,
    /// The ends of all active stretches minus their starts, so that the order of the updates does not matter.
    nanos: AtomicU64,
}

impl Activity {
    pub(super) fn new() -> Self {
        Self { origin: Instant::now(), playing: AtomicUsize::new(0), nanos: AtomicU64::new(0) }
    }

    fn now(&self) -> u64 {
        self.origin.elapsed().as_nanos() as u64
    }

    /// The calling thread starts to play.
    pub(super) fn start(&self) {
        if self.playing.fetch_add(1, Relaxed) == 0 {
            self.nanos.fetch_sub(self.now(), Relaxed);
        }
    }

    /// The calling thread stops playing.
    pub(super) fn stop(&self) {
        if self.playing.fetch_sub(1, Relaxed) == 1 {
            self.nanos.fetch_add(self.now(), Relaxed);
        }
    }

    /// The active time since this was last called.
    pub(super) fn take(&self) -> Duration {
        Duration::from_nanos(self.nanos.swap(0, Relaxed))
    }
}
