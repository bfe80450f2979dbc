//! The pool's lock, which is held across `fork` so that the child finds the pool whole.

use core::marker::PhantomData;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::sharing::lock::{Lock, RawSpinLock};
use crate::sharing::word::Word;

const NO_THREAD: usize = 0;

/// Tells threads apart.
///
/// # Safety
/// A thread's id is not 0, never changes, and is no other living thread's.
pub(super) unsafe trait ThreadIds: Send + Sync {
    fn current() -> usize;
}

/// The forking thread may still take the lock, since other libraries' fork handlers allocate.
pub(super) struct ForkLock<W, T> {
    lock: RawSpinLock<W>,
    /// This needs no ordering of its own. The lock orders the writes, and a reader looks only for
    /// its own id, which no other thread writes.
    forking_thread: W,
    ids: PhantomData<T>,
}

impl<T> ForkLock<AtomicUsize, T> {
    pub(super) const fn unlocked() -> Self {
        Self { lock: RawSpinLock::unlocked(), forking_thread: AtomicUsize::new(NO_THREAD), ids: PhantomData }
    }
}

impl<W: Word, T> Default for ForkLock<W, T> {
    fn default() -> Self {
        Self { lock: RawSpinLock::default(), forking_thread: W::new(NO_THREAD), ids: PhantomData }
    }
}

impl<W: Word, T: ThreadIds> ForkLock<W, T> {
    pub(super) fn before_fork(&self) {
        self.lock.acquire();
        self.forking_thread.store(T::current(), Relaxed);
    }

    /// # Safety
    /// This thread called `before_fork`, and is not inside `with`.
    pub(super) unsafe fn after_fork(&self) {
        self.forking_thread.store(NO_THREAD, Relaxed);
        // SAFETY: `before_fork` took the lock.
        unsafe { self.lock.release() };
    }
}

// SAFETY: the forking thread holds the lock already, and forks from outside any `with`.
unsafe impl<W: Word, T: ThreadIds> Lock for ForkLock<W, T> {
    fn with<R>(&self, work: impl FnOnce() -> R) -> R {
        if self.forking_thread.load(Relaxed) == T::current() { work() } else { self.lock.with(work) }
    }
}
