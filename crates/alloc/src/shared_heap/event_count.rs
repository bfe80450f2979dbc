//! How a receiver waits for an empty queue to get a block.
//!
//! An event count is written only under the heap's lock, and whoever it wakes takes that lock to look. So the
//! count needs no ordering of its own. No waiter is named in it, so a waiter's death costs only one needless
//! wake-up.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;
use std::time::Instant;

use rustix::thread::futex;

/// The lowest bit says that a receiver may be asleep. The other bits count the notifications.
const SLEEPERS: u32 = 1;
const ONE_NOTIFICATION: u32 = 2;
/// Going to sleep and being woken take about this long.
const SPIN: Duration = Duration::from_micros(50);
/// A sender can be killed before it wakes anyone, so a sleeper looks this often.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
const MOST_WAITS_SKIPPED: u32 = 1024;

#[repr(transparent)]
pub(super) struct EventCount(AtomicU32);

/// The value that an event count had when its queue was found empty.
#[derive(Clone, Copy)]
pub(super) struct WaitKey(u32);

impl EventCount {
    /// Counts a notification, under the lock. Returns whether anyone must be woken, which is best left until
    /// after the lock: a receiver that got this core would find the lock held.
    #[inline]
    #[must_use]
    pub(super) fn notify(&self) -> bool {
        let before = self.0.load(Relaxed);
        self.0.store(before.wrapping_add(ONE_NOTIFICATION) & !SLEEPERS, Relaxed);
        before & SLEEPERS != 0
    }

    /// Wakes all sleepers, since any one of them may be killed before it receives.
    #[cold]
    pub(super) fn wake(&self) {
        _ = futex::wake(&self.0, futex::Flags::empty(), i32::MAX as u32);
    }

    /// Reads the value to wait on, under the lock.
    pub(super) fn prepare_wait(&self, will_sleep: bool) -> WaitKey {
        if will_sleep {
            self.0.store(self.0.load(Relaxed) | SLEEPERS, Relaxed);
        }
        WaitKey(self.0.load(Relaxed))
    }

    /// Spins until the count changes, or for a short while. Returns whether it changed.
    fn spin(&self, key: WaitKey, longest: Duration) -> bool {
        let started = Instant::now();
        while self.0.load(Relaxed) == key.0 {
            if started.elapsed() >= SPIN.min(longest) {
                return false;
            }
            core::hint::spin_loop();
        }
        true
    }

    /// Sleeps until the count changes, or at most for `longest`. The sleep may end sooner.
    pub(super) fn sleep(&self, key: WaitKey, longest: Duration) {
        let timeout = futex::Timespec::try_from(longest.min(LONGEST_SLEEP)).ok();
        _ = futex::wait(&self.0, futex::Flags::empty(), key.0, timeout.as_ref());
    }
}

/// Decides whether a handle's receivers spin before they sleep. Spinning only delays a sender that
/// needs the same core, so after each spin in vain it is left out for twice as many waits.
/// A lost update to these counts changes only when the next spin is tried.
#[derive(Debug, Default)]
pub(super) struct Spinner {
    waits_to_skip: AtomicU32,
    last_skipped: AtomicU32,
}

impl Spinner {
    pub(super) fn spin(&self, event_count: &EventCount, key: WaitKey, longest: Duration) {
        if let Some(left) = self.waits_to_skip.load(Relaxed).checked_sub(1) {
            self.waits_to_skip.store(left, Relaxed);
            return;
        }
        let doubled = (2 * self.last_skipped.load(Relaxed)).clamp(1, MOST_WAITS_SKIPPED);
        let skipped = if event_count.spin(key, longest) { 0 } else { doubled };
        self.waits_to_skip.store(skipped, Relaxed);
        self.last_skipped.store(skipped, Relaxed);
    }
}
