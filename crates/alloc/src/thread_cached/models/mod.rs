//! loom models of the thread-cached heap: one file for each protocol, and `heap` for them together.

mod claim;
mod exit_key;
mod heap;
mod pool;
mod remote;

use super::pool::PoolLock;
use crate::sharing::lock::{Lock, RawSpinLock};
use crate::sharing::word::Word;

// SAFETY: it is a lock. It stands in for the C library's mutex, which loom cannot run.
unsafe impl<W: Word> PoolLock for RawSpinLock<W> {
    fn with<R>(&self, work: impl FnOnce() -> R) -> R {
        Lock::with(self, work)
    }

    fn try_with<R>(&self, work: impl FnOnce() -> R) -> Option<R> {
        let outcome = self.try_acquire().then(work)?;
        // SAFETY: it was acquired above.
        unsafe { self.release() };
        Some(outcome)
    }
}
