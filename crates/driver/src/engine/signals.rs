//! How workers are asked to pause, and woken when they have waited long for each other.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, PoisonError};
use std::thread::Thread;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::activity::Activity;
use crate::plan::Plan;

/// These flags order nothing. A wake-up that is missed only makes a sleep last its full time.
pub(crate) struct Signals {
    pause: CachePadded<AtomicBool>,
    bells: Vec<CachePadded<Bell>>,
    /// Yielding is quicker than sleeping, until so many threads do it that they crowd out the work.
    pub(super) yields_before_sleep: u32,
    replay: Option<Replay>,
}

/// What the threads of a plan with epochs share.
pub(super) struct Replay {
    /// The parts of epochs that have been played. It orders no memory, so it hides no race in the allocator.
    pub(super) parts_played: CachePadded<AtomicU64>,
    /// These wake a thread that waits for an epoch, which a block that is sent to it must not do.
    pub(super) bells: Vec<CachePadded<Bell>>,
    pub(super) activity: CachePadded<Activity>,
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
        let bells = || plan.programs.iter().map(|_| CachePadded::default()).collect();
        let replay =
            |_| Replay { parts_played: CachePadded::default(), bells: bells(), activity: Activity::new().into() };
        Self {
            pause: CachePadded::default(),
            bells: bells(),
            yields_before_sleep: if plan.programs.len() > 8 * crate::system::cores() { 2 } else { 2000 },
            replay: plan.epochs.as_ref().map(replay),
        }
    }

    pub(super) fn replay(&self) -> Option<&Replay> {
        self.replay.as_ref()
    }

    /// Only a replay keeps this account.
    pub(super) fn activity(&self) -> Option<&Activity> {
        self.replay.as_ref().map(|replay| &*replay.activity)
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
        self.bells.iter().chain(self.replay.iter().flat_map(|replay| &replay.bells)).for_each(|bell| bell.ring());
    }

    pub(super) fn resume(&self) {
        self.pause.store(false, Relaxed);
    }
}
