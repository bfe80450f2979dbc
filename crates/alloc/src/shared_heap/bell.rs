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

#[repr(transparent)]
pub(super) struct Bell(AtomicU32);

/// What a bell read when its queue was found empty.
#[derive(Clone, Copy)]
pub(super) struct Silence(u32);

impl Bell {
    /// Call it under the lock, before the commit. A sender that dies before it has woken everyone has
    /// then sent nothing, and leaves the sleepers on record for the next one.
    #[inline]
    pub(super) fn ring(&self) {
        let rung = self.0.load(Relaxed).wrapping_add(2);
        self.0.store(rung, Relaxed);
        if rung & SLEEPERS != 0 {
            // All are woken, since any one of them may be killed before it receives.
            _ = futex::wake(&self.0, futex::Flags::empty(), i32::MAX as u32);
            self.0.store(rung & !SLEEPERS, Relaxed);
        }
    }

    /// Call it under the lock.
    pub(super) fn listen(&self, will_sleep: bool) -> Silence {
        if will_sleep {
            self.0.store(self.0.load(Relaxed) | SLEEPERS, Relaxed);
        }
        Silence(self.0.load(Relaxed))
    }

    /// Spins for a short while, or until it rings.
    pub(super) fn spin(&self, silence: Silence, longest: Duration) {
        let started = Instant::now();
        while self.0.load(Relaxed) == silence.0 && started.elapsed() < SPIN.min(longest) {
            core::hint::spin_loop();
        }
    }

    /// Sleeps until it rings, a signal comes or the time has passed.
    pub(super) fn sleep(&self, silence: Silence, longest: Duration) {
        let timeout = futex::Timespec::try_from(longest).ok();
        _ = futex::wait(&self.0, futex::Flags::empty(), silence.0, timeout.as_ref());
    }
}
