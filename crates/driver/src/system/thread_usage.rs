//! What the kernel knows of the time for which a thread was kept from running.

use std::fs::File;
use std::io::Read;
use std::time::{Duration, Instant};

use super::clock::thread_time;

/// The calling thread's counters at one moment. Reading them allocates nothing.
#[derive(Clone, Copy)]
pub(crate) struct ThreadUsage {
    pub(crate) at: Instant,
    running: Duration,
    /// The time spent waiting for a core. It stays zero on a kernel that does not count it.
    queued: Duration,
    /// How often the thread has blocked or slept of its own accord.
    sleeps: i64,
}

fn time_queued() -> Option<Duration> {
    let mut text = [0; 96];
    let len = File::open("/proc/thread-self/schedstat").ok()?.read(&mut text).ok()?;
    Some(Duration::from_nanos(str::from_utf8(&text[..len]).ok()?.split(' ').nth(1)?.parse().ok()?))
}

impl ThreadUsage {
    pub(crate) fn read() -> Self {
        // Reading the thread's clock lets the scheduler preempt it, so that comes first, and the rest includes it.
        let running = thread_time();
        let sleeps = super::usage::rusage(libc::RUSAGE_THREAD).ru_nvcsw;
        Self { running, sleeps, queued: time_queued().unwrap_or_default(), at: Instant::now() }
    }

    /// The time since `earlier` that went to other programs. A sleep is the thread's own doing, and does not count.
    pub(crate) fn lost_since(self, earlier: Self) -> Duration {
        if self.sleeps == earlier.sleeps {
            // This also covers the time that a hypervisor took.
            (self.at - earlier.at).saturating_sub(self.running.saturating_sub(earlier.running))
        } else {
            self.queued.saturating_sub(earlier.queued)
        }
    }
}
