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

use crate::sharing::word::Word;

/// The lowest bit says that a receiver may be asleep. The other bits count the notifications.
const SLEEPERS: u32 = 1;
const ONE_NOTIFICATION: u32 = 2;
/// Going to sleep and being woken take about this long.
const SPIN: Duration = Duration::from_micros(50);
/// A sender can be killed before it wakes anyone, so a sleeper looks this often.
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
const MOST_WAITS_SKIPPED: u32 = 1024;

/// A word on which threads can sleep. The loom models have a stand-in for the kernel's.
pub(super) trait Futex {
    type Word: Word<u32>;
    fn word(&self) -> &Self::Word;
    /// Sleeps if the word holds `expected`. No wake-up can come between that comparison and the sleep.
    fn wait(&self, expected: u32, timeout: Duration);
    fn wake(&self, most_sleepers: u32);
}

impl Futex for AtomicU32 {
    type Word = Self;

    #[inline]
    fn word(&self) -> &Self {
        self
    }

    fn wait(&self, expected: u32, timeout: Duration) {
        _ = futex::wait(self, futex::Flags::empty(), expected, futex::Timespec::try_from(timeout).ok().as_ref());
    }

    fn wake(&self, most_sleepers: u32) {
        _ = futex::wake(self, futex::Flags::empty(), most_sleepers);
    }
}

#[repr(transparent)]
pub(super) struct EventCount<F = AtomicU32>(F);

/// The value that an event count had when its queue was found empty.
#[derive(Clone, Copy)]
pub(super) struct WaitKey(u32);

impl<F: Futex> EventCount<F> {
    /// Counts a notification, under the lock. Returns whether anyone must be woken, which is best left until
    /// after the lock: a receiver that got this core would find the lock held.
    #[inline]
    #[must_use]
    pub(super) fn notify(&self) -> bool {
        let before = self.0.word().load(Relaxed);
        self.0.word().store(before.wrapping_add(ONE_NOTIFICATION) & !SLEEPERS, Relaxed);
        before & SLEEPERS != 0
    }

    /// Wakes all sleepers, since any one of them may be killed before it receives.
    #[cold]
    pub(super) fn wake(&self) {
        self.0.wake(i32::MAX as u32);
    }

    /// Reads the value to wait on, under the lock.
    pub(super) fn prepare_wait(&self, will_sleep: bool) -> WaitKey {
        if will_sleep {
            self.0.word().store(self.0.word().load(Relaxed) | SLEEPERS, Relaxed);
        }
        WaitKey(self.0.word().load(Relaxed))
    }

    /// Spins until the count changes, or for a short while. Returns whether it changed.
    fn spin(&self, key: WaitKey, longest: Duration) -> bool {
        let started = Instant::now();
        while self.0.word().load(Relaxed) == key.0 {
            if started.elapsed() >= SPIN.min(longest) {
                return false;
            }
            core::hint::spin_loop();
        }
        true
    }

    /// Repeats `attempt` until it gives a value or no time is left, and sleeps in between. An attempt that finds
    /// nothing passes its argument to `prepare_wait` under the same lock, and returns that key as its inner error.
    pub(super) fn wait_for<T, E>(
        &self,
        time_left: impl Fn() -> Duration,
        attempt: impl Fn(bool) -> Result<Result<T, WaitKey>, E>,
    ) -> Result<Option<T>, E> {
        loop {
            let left = time_left();
            match attempt(!left.is_zero())? {
                Ok(value) => return Ok(Some(value)),
                Err(_) if left.is_zero() => return Ok(None),
                Err(key) => self.0.wait(key.0, left.min(LONGEST_SLEEP)),
            }
        }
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

/// A sleep has no timeout here, so a lost wake-up is a deadlock. The count has no ordering to weaken, so each
/// twin has a futex that sleeps without comparing its word.
#[cfg(test)]
mod models {
    use std::sync::Arc;

    use loom::sync::{Condvar, Mutex};
    use loom::thread::{JoinHandle, yield_now};

    use super::*;
    use crate::model::{explore, spawn};

    #[derive(Default)]
    struct ModelFutex<const COMPARES: bool> {
        word: loom::sync::atomic::AtomicU32,
        kernel: Mutex<()>,
        sleepers: Condvar,
    }

    impl<const COMPARES: bool> Futex for ModelFutex<COMPARES> {
        type Word = loom::sync::atomic::AtomicU32;

        fn word(&self) -> &Self::Word {
            &self.word
        }

        fn wait(&self, expected: u32, _: Duration) {
            let kernel = self.kernel.lock().unwrap();
            if !COMPARES || self.word.load(Relaxed) == expected {
                drop(self.sleepers.wait(kernel));
            }
        }

        fn wake(&self, most_sleepers: u32) {
            let _kernel = self.kernel.lock().unwrap();
            if most_sleepers == 1 { self.sleepers.notify_one() } else { self.sleepers.notify_all() }
        }
    }

    /// The lengths of two queues that share an event count, under the heap's lock.
    struct Queues<F> {
        lengths: Mutex<[u32; 2]>,
        event_count: EventCount<F>,
    }

    impl<F: Futex + Default + Send + Sync + 'static> Queues<F> {
        fn new() -> Arc<Self> {
            Arc::new(Self { lengths: Mutex::new([0; 2]), event_count: EventCount(F::default()) })
        }

        fn send(&self, queue: usize) {
            let mut lengths = self.lengths.lock().unwrap();
            lengths[queue] += 1;
            let has_sleepers = self.event_count.notify();
            drop(lengths);
            if has_sleepers {
                self.event_count.wake();
            }
        }

        /// `after_the_lock` runs each time that the receiver has found the queue empty.
        fn start_receiver(self: &Arc<Self>, queue: usize, after_the_lock: fn()) -> JoinHandle<()> {
            let queues = self.clone();
            spawn(move || queues.receive(queue, after_the_lock))
        }

        fn receive(&self, queue: usize, after_the_lock: fn()) {
            let attempt = |will_sleep| {
                let mut lengths = self.lengths.lock().unwrap();
                if lengths[queue] == 0 {
                    let key = self.event_count.prepare_wait(will_sleep);
                    drop(lengths);
                    after_the_lock();
                    return Ok::<_, ()>(Err(key));
                }
                lengths[queue] -= 1;
                Ok(Ok(()))
            };
            assert_eq!(self.event_count.wait_for(|| Duration::MAX, attempt), Ok(Some(())));
        }
    }

    macro_rules! futex_twins {
        ($model:ident, preemptions = $preemptions:literal) => {
            mod $model {
                use super::*;

                #[test]
                fn loom_accepts_it() {
                    explore($preemptions, super::$model::<ModelFutex<true>>);
                }

                #[test]
                #[should_panic(expected = "deadlock")]
                fn loom_rejects_its_weakened_twin() {
                    explore($preemptions, super::$model::<ModelFutex<false>>);
                }
            }
        };
    }

    fn a_send_wakes_the_receiver<F: Futex + Default + Send + Sync + 'static>() {
        let queues = Queues::<F>::new();
        let receiver = queues.start_receiver(0, || ());
        queues.send(0);
        receiver.join().unwrap();
    }
    futex_twins!(a_send_wakes_the_receiver, preemptions = 3);

    fn the_receivers_of_two_queues_share_a_count<F: Futex + Default + Send + Sync + 'static>() {
        let queues = Queues::<F>::new();
        let receivers = [0, 1].map(|queue| queues.start_receiver(queue, || ()));
        for (queue, receiver) in receivers.into_iter().enumerate() {
            queues.send(queue);
            // The second send must not make up for a lost wake-up.
            receiver.join().unwrap();
        }
    }
    futex_twins!(the_receivers_of_two_queues_share_a_count, preemptions = 2);

    fn a_slow_receiver_sees_a_send_though_another_prepares_to_sleep<F: Futex + Default + Send + Sync + 'static>() {
        let queues = Queues::<F>::new();
        let receiver = queues.start_receiver(0, yield_now);
        yield_now();
        queues.send(0);
        let lengths = queues.lengths.lock().unwrap();
        queues.event_count.prepare_wait(true);
        drop(lengths);
        receiver.join().unwrap();
    }
    futex_twins!(a_slow_receiver_sees_a_send_though_another_prepares_to_sleep, preemptions = 3);
}
