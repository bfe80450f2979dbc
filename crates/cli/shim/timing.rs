//! Timing a sample of the calls, to tell how much processor time goes to the allocator and to recording.

use core::sync::atomic::AtomicI64;
use core::sync::atomic::Ordering::Relaxed;

use crate::c::{monotonic_nanos, thread_cpu_nanos};
use crate::ring::TimeAccount;

/// A thread's first calls are all timed. Then the sample thins out, so that about this many are timed each time
/// that the count doubles, down to one call in `LONGEST_STRIDE`.
const CALLS_FOR_EACH_STRIDE: u64 = 1024;
const LONGEST_STRIDE: u64 = 128;
/// In a stretch of this many nanoseconds, the thread may have slept or been preempted.
const LONG: i64 = 20_000;
/// A reading of a clock that seems to take longer than this was interrupted.
const SLOWEST_READING: i64 = 1000;

/// Times one call, which stands for `weight` calls.
#[derive(Clone, Copy)]
pub(crate) struct Timer {
    account: &'static TimeAccount,
    weight: i64,
    cpu_at_the_start: i64,
}

impl Timer {
    /// Counts a call, and returns a timer if the call is in the sample. Calls on large blocks are few and can be
    /// most of the time, so they are sampled apart from the rest.
    #[inline]
    pub(crate) fn sample(account: &'static TimeAccount, is_large: bool) -> Option<Self> {
        let counter = &account.calls[usize::from(is_large)];
        let count = counter.load(Relaxed) + 1;
        counter.store(count, Relaxed);
        let stride = (count / CALLS_FOR_EACH_STRIDE).next_power_of_two().min(LONGEST_STRIDE);
        // A hash keeps the sample from falling in step with a loop of the program.
        let hash = (count.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32;
        (hash & (stride - 1) == 0).then(|| Self::start(account, stride as i64))
    }

    #[cold]
    fn start(account: &'static TimeAccount, weight: i64) -> Self {
        let before = monotonic_nanos();
        let cpu_at_the_start = thread_cpu_nanos();
        account.recording_nanos.fetch_add((monotonic_nanos() - before).min(SLOWEST_READING), Relaxed);
        Self { account, weight, cpu_at_the_start }
    }

    /// Runs `work`, and adds its time to `total` as `if_long` corrects it.
    #[inline]
    fn time<T>(self, total: &AtomicI64, work: impl FnOnce() -> T, if_long: impl FnOnce(i64) -> i64) -> T {
        // A quick call takes less time than a reading of the clock, so that is measured too, and taken off.
        let (first, started) = (monotonic_nanos(), monotonic_nanos());
        let outcome = work();
        let elapsed = monotonic_nanos() - started;
        let reading = (started - first).min(SLOWEST_READING);
        total.fetch_add(self.weight * if elapsed < LONG { elapsed - reading } else { if_long(elapsed) }, Relaxed);
        self.account.recording_nanos.fetch_add(3 * reading, Relaxed);
        outcome
    }

    #[inline]
    pub(crate) fn allocator<T>(self, call: impl FnOnce() -> T) -> T {
        let while_running = |elapsed: i64| elapsed.min(thread_cpu_nanos() - self.cpu_at_the_start);
        self.time(&self.account.allocator_nanos, call, while_running)
    }

    /// A long write has waited for the recorder, and every such wait is counted where it happens.
    #[inline]
    pub(crate) fn recording(self, write: impl FnOnce()) {
        self.time(&self.account.recording_nanos, write, |_| 0);
    }
}
