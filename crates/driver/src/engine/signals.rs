//! How workers are asked to pause, and woken when they have waited long for each other.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};
use std::thread::Thread;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use crate::plan::Plan;

/// These flags order nothing. A wake-up that is missed only makes a sleep last its full time.
pub(crate) struct Signals {
    pause: CachePadded<AtomicBool>,
    bells: Vec<CachePadded<Bell>>,
}

#[derive(Default)]
pub(super) struct Bell {
    asleep: AtomicBool,
    sleeper: Mutex<Option<Thread>>,
}

impl Bell {
    #[inline]
    pub(super) fn ring(&self) {
        if self.asleep.load(Relaxed) {
            self.wake();
        }
    }

    #[cold]
    fn wake(&self) {
        self.asleep.store(false, Relaxed);
        self.sleeper.lock().unwrap_or_else(PoisonError::into_inner).iter().for_each(Thread::unpark);
    }

    /// Sleeps until it is rung or `longest` has passed, unless there is no `need` any more.
    pub(super) fn sleep(&self, longest: Duration, need: impl Fn() -> bool) {
        self.asleep.store(true, Relaxed);
        *self.sleeper.lock().unwrap_or_else(PoisonError::into_inner) = Some(std::thread::current());
        if need() {
            std::thread::park_timeout(longest);
        }
        self.asleep.store(false, Relaxed);
    }
}

impl Signals {
    pub(super) fn new(plan: &Plan) -> Self {
        Self { pause: CachePadded::default(), bells: plan.programs.iter().map(|_| CachePadded::default()).collect() }
    }

    pub(super) fn bell(&self, thread_slot: usize) -> &Bell {
        &self.bells[thread_slot]
    }

    #[inline]
    pub(super) fn is_paused(&self) -> bool {
        self.pause.load(Relaxed)
    }

    pub(super) fn pause(&self) {
        self.pause.store(true, Relaxed);
        self.bells.iter().for_each(|bell| bell.ring());
    }

    pub(super) fn resume(&self) {
        self.pause.store(false, Relaxed);
    }
}
