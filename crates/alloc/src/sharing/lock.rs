//! The locks.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::Backoff;

use super::word::Word;

/// A lock for [`Locked`](crate::Locked). Implement it to use another, such as a critical section.
///
/// # Safety
/// Calls of [`with`](Self::with) never overlap, and each happens before the next. So a nested call
/// on the same thread must block or panic, where a critical section would let it through.
pub unsafe trait Lock: Default + Send + Sync {
    /// Runs `work` while holding the lock.
    fn with<R>(&self, work: impl FnOnce() -> R) -> R;
}

/// A lock that spins with exponential backoff and, with `std`, then yields.
#[derive(Default)]
pub struct SpinLock(RawSpinLock<AtomicUsize>);

// SAFETY: the inner lock is one.
unsafe impl Lock for SpinLock {
    #[inline]
    fn with<R>(&self, work: impl FnOnce() -> R) -> R {
        self.0.with(work)
    }
}

/// The word is 1 while the lock is held.
pub(crate) struct RawSpinLock<W>(W);

impl<W: Word> Default for RawSpinLock<W> {
    fn default() -> Self {
        Self(W::new(0))
    }
}

impl<W: Word> RawSpinLock<W> {
    #[inline]
    pub(crate) fn try_acquire(&self) -> bool {
        self.0.compare_exchange(0, 1, Acquire, Relaxed).is_ok()
    }

    #[inline]
    fn acquire(&self) {
        if !self.try_acquire() {
            self.wait();
        }
    }

    /// # Safety
    /// The caller holds the lock.
    #[inline]
    pub(crate) unsafe fn release(&self) {
        self.0.store(0, Release);
    }

    #[cold]
    fn wait(&self) {
        let backoff = Backoff::new();
        // Reading first keeps the waiters from stealing the holder's cache line.
        while self.0.load(Relaxed) != 0 || self.0.compare_exchange(0, 1, Acquire, Relaxed).is_err() {
            W::pause(&backoff);
        }
    }
}

// SAFETY: only one thread can turn 0 into 1, and its acquire pairs with the last release.
unsafe impl<W: Word> Lock for RawSpinLock<W> {
    #[inline]
    fn with<R>(&self, work: impl FnOnce() -> R) -> R {
        struct Held<'a, W: Word>(&'a RawSpinLock<W>);
        impl<W: Word> Drop for Held<'_, W> {
            #[inline]
            fn drop(&mut self) {
                // SAFETY: it was acquired just before this was made.
                unsafe { self.0.release() }
            }
        }
        self.acquire();
        let _held = Held(self);
        work()
    }
}

/// The standard library's mutex: waiters sleep.
#[cfg(feature = "std")]
#[derive(Default)]
pub struct Mutex(std::sync::Mutex<()>);

// SAFETY: the guard is held throughout.
#[cfg(feature = "std")]
unsafe impl Lock for Mutex {
    #[inline]
    fn with<R>(&self, work: impl FnOnce() -> R) -> R {
        // Only a walk's visitor can poison it, and a walk changes nothing.
        let _held = self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        work()
    }
}
