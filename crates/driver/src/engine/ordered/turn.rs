//! The turn: which one thread may run, and how the others sleep until it is theirs.
//!
//! All that a thread did during its turn happens before the next thread's turn begins.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use rustix::thread::futex;

use super::slots::ThreadSlot;

/// The turn's holder while a new thread has yet to take it.
const NO_ONE: u32 = u32::MAX;

/// An atomic word that a thread can sleep on. The loom model supplies its own.
pub(super) trait Futex: Default + Sync {
    fn load(&self) -> u32;
    /// Returns the old value.
    fn update(&self, change: impl Fn(u32) -> u32) -> u32;
    /// Sleeps until it is woken, unless the word no longer holds `expected`. It may return for no reason.
    fn wait(&self, expected: u32);
    fn wake(&self);
}

impl Futex for AtomicU32 {
    fn load(&self) -> u32 {
        self.load(SeqCst)
    }

    fn update(&self, change: impl Fn(u32) -> u32) -> u32 {
        self.update(SeqCst, SeqCst, change)
    }

    fn wait(&self, expected: u32) {
        _ = futex::wait(self, futex::Flags::PRIVATE, expected, None);
    }

    fn wake(&self) {
        _ = futex::wake(self, futex::Flags::PRIVATE, 1);
    }
}

pub(super) struct Turn<F = AtomicU32> {
    holder: F,
    /// For each thread slot, how often it has been woken. A sleeper reads this before it reads `holder`, so it
    /// cannot miss a wake-up that comes between its look and its sleep.
    wakes: Vec<F>,
    /// It is 1 while preempted threads may go on without the turn.
    is_released: F,
}

impl<F: Futex> Turn<F> {
    pub(super) fn new(slots: usize, holder: Option<ThreadSlot>) -> Self {
        let wakes = (0..slots).map(|_| F::default()).collect();
        let turn = Self { holder: F::default(), wakes, is_released: F::default() };
        turn.holder.update(|_| holder.map_or(NO_ONE, |slot| slot.0 as u32));
        turn
    }

    /// Returns whether the holder has changed. The caller must then `wake` it, unless that is the caller itself.
    pub(super) fn give_to(&self, slot: ThreadSlot) -> bool {
        self.holder.update(|_| slot.0 as u32) != slot.0 as u32
    }

    /// Leaves the turn to no one, if `slot` still has it.
    pub(super) fn give_up(&self, slot: ThreadSlot) {
        self.holder.update(|holder| if holder == slot.0 as u32 { NO_ONE } else { holder });
    }

    pub(super) fn wake(&self, slot: ThreadSlot) {
        self.wakes[slot].update(|count| count.wrapping_add(1));
        self.wakes[slot].wake();
    }

    pub(super) fn wait_for(&self, slot: ThreadSlot) {
        self.sleep_until(slot, || self.holder.load() == slot.0 as u32);
    }

    /// The wait of a preempted thread, which `release_all` ends too.
    pub(super) fn wait_for_or_release(&self, slot: ThreadSlot) {
        self.sleep_until(slot, || self.holder.load() == slot.0 as u32 || self.is_released());
    }

    /// Lets every preempted thread go on, until `end_release`.
    pub(super) fn release_all(&self) {
        if self.is_released.update(|_| 1) == 0 {
            (0..self.wakes.len()).for_each(|slot| self.wake(ThreadSlot(slot)));
        }
    }

    pub(super) fn end_release(&self) {
        self.is_released.update(|_| 0);
    }

    pub(super) fn is_released(&self) -> bool {
        self.is_released.load() == 1
    }

    fn sleep_until(&self, slot: ThreadSlot, is_over: impl Fn() -> bool) {
        loop {
            let wakes = self.wakes[slot].load();
            if is_over() {
                return;
            }
            self.wakes[slot].wait(wakes);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::Ordering::{self, Relaxed};

    use loom::cell::UnsafeCell;
    use loom::sync::{Condvar, Mutex};

    use super::*;

    /// With `WEAK`, every access is relaxed, and a wait only yields so that the race shows before any deadlock.
    #[derive(Default)]
    struct Model<const WEAK: bool>(loom::sync::atomic::AtomicU32, Mutex<()>, Condvar);

    impl<const WEAK: bool> Model<WEAK> {
        const ORDER: Ordering = if WEAK { Relaxed } else { SeqCst };
    }

    impl<const WEAK: bool> Futex for Model<WEAK> {
        fn load(&self) -> u32 {
            self.0.load(Self::ORDER)
        }

        fn update(&self, change: impl Fn(u32) -> u32) -> u32 {
            self.0.fetch_update(Self::ORDER, Self::ORDER, |old| Some(change(old))).unwrap()
        }

        fn wait(&self, expected: u32) {
            if WEAK {
                return loom::thread::yield_now();
            }
            let queue = self.1.lock().unwrap();
            if self.0.load(Relaxed) == expected {
                drop(self.2.wait(queue));
            }
        }

        fn wake(&self) {
            let _queue = (!WEAK).then(|| self.1.lock());
            self.2.notify_one();
        }
    }

    /// Two threads write to one cell in their turns. The first is then preempted, and goes on only by a release.
    #[expect(clippy::arc_with_non_send_sync, reason = "loom's own `Arc` would order the threads' accesses")]
    fn model<const WEAK: bool>() {
        let [first, second] = [0, 1].map(ThreadSlot);
        loom::model(move || {
            let turn = Arc::new(Turn::<Model<WEAK>>::new(2, Some(first)));
            let cell = Arc::new(UnsafeCell::new(()));
            let (its_turn, its_cell) = (turn.clone(), cell.clone());
            let other = loom::thread::spawn(move || {
                its_turn.wait_for(second);
                its_cell.with_mut(|_| ());
                its_turn.release_all();
            });
            cell.with_mut(|_| ());
            assert!(turn.give_to(second));
            turn.wake(second);
            turn.wait_for_or_release(first);
            cell.with_mut(|_| ());
            other.join().unwrap();
        });
    }

    #[test]
    fn loom_turns_are_ordered_and_no_wake_up_is_lost() {
        model::<false>();
    }

    #[test]
    #[should_panic(expected = "Causality violation")]
    fn loom_relaxed_turns_race() {
        model::<true>();
    }
}
