//! Who may use a heap's pages: its own thread, or a helper that gives memory back while that one sleeps.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sharing::word::Word;

/// The lowest bit is set while a helper has the pages.
const HELPER: usize = 1;
/// The rest of the word counts the owner's claims, which nest.
const OWNER: usize = 2;

/// A helper only ever tries, so an owner that keeps its claim holds up no other thread.
pub(super) struct Claim<W>(W);

impl<W: Word> Claim<W> {
    pub(super) fn new() -> Self {
        Self(W::new(0))
    }

    /// Claims the pages for their owner. `wait` is called for as long as a helper is at work.
    #[inline]
    pub(super) fn enter(&self, wait: impl Fn()) {
        if self.0.fetch_add(OWNER, Acquire) & HELPER != 0 {
            while self.0.load(Acquire) & HELPER != 0 {
                wait();
            }
        }
    }

    /// Claims the pages for a thread that would become their owner, unless another thread is in.
    pub(super) fn try_enter(&self) -> bool {
        self.0.compare_exchange(0, OWNER, Acquire, Relaxed).is_ok()
    }

    /// # Safety
    /// The caller has entered.
    #[inline]
    pub(super) unsafe fn leave(&self) {
        // No other thread changes the word while the owner is in.
        self.0.store(self.0.load(Relaxed) - OWNER, Release);
    }

    /// Runs `work` as a helper, unless another thread is in.
    pub(super) fn try_help<R>(&self, work: impl FnOnce() -> R) -> Option<R> {
        self.0.compare_exchange(0, HELPER, Acquire, Relaxed).ok()?;
        let outcome = work();
        self.0.fetch_add(HELPER.wrapping_neg(), Release);
        Some(outcome)
    }
}
