//! How a receiver waits for an empty queue to get a block.
//!
//! A bell is written only under the heap's lock, and whoever it wakes takes that lock to look. So it
//! orders nothing itself. It names no waiter, so a waiter's death costs only one needless wake-up.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;
use std::time::Instant;

use rustix::thread::futex;

/// The lowest bit. The others count the rings.
const SLEEPERS: u32 = 1;
/// Going to sleep and being woken take about this long.
const SPIN: Duration = Duration::from_micros(50);
/// A sender can be killed before it wakes anyone, so a sleeper looks this often.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
const MOST_WAITS_SKIPPED: u32 = 1024;

#[repr(transparent)]
pub(super) struct Bell(AtomicU32);

/// What a bell read when its queue was found empty.
#[derive(Clone, Copy)]
pub(super) struct Silence(u32);

impl Bell {
    /// Call it under the lock. Returns whether anyone must be woken, which is best left until after the lock:
    /// a receiver that got this core would find the lock held.
    #[inline]
    #[must_use]
    pub(super) fn ring(&self) -> bool {
        let before = self.0.load(Relaxed);
        self.0.store(before.wrapping_add(2) & !SLEEPERS, Relaxed);
        before & SLEEPERS != 0
    }

    /// Wakes all, since any one of them may be killed before it receives.
    #[cold]
    pub(super) fn wake(&self) {
        _ = futex::wake(&self.0, futex::Flags::empty(), i32::MAX as u32);
    }

    /// Call it under the lock.
    pub(super) fn listen(&self, will_sleep: bool) -> Silence {
        if will_sleep {
            self.0.store(self.0.load(Relaxed) | SLEEPERS, Relaxed);
        }
        Silence(self.0.load(Relaxed))
    }

    /// Spins until it rings, or for a short while. Returns whether it rang.
    fn spin(&self, silence: Silence, longest: Duration) -> bool {
        let started = Instant::now();
        while self.0.load(Relaxed) == silence.0 {
            if started.elapsed() >= SPIN.min(longest) {
                return false;
            }
            core::hint::spin_loop();
        }
        true
    }

    /// Sleeps until it rings, or at most for `longest`. It may end sooner.
    pub(super) fn sleep(&self, silence: Silence, longest: Duration) {
        let timeout = futex::Timespec::try_from(longest.min(LONGEST_SLEEP)).ok();
        _ = futex::wait(&self.0, futex::Flags::empty(), silence.0, timeout.as_ref());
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
    pub(super) fn spin(&self, bell: &Bell, silence: Silence, longest: Duration) {
        if let Some(left) = self.waits_to_skip.load(Relaxed).checked_sub(1) {
            return self.waits_to_skip.store(left, Relaxed);
        }
        let doubled = (2 * self.last_skipped.load(Relaxed)).clamp(1, MOST_WAITS_SKIPPED);
        let skipped = if bell.spin(silence, longest) { 0 } else { doubled };
        self.waits_to_skip.store(skipped, Relaxed);
        self.last_skipped.store(skipped, Relaxed);
    }
}
