//! One arena: a strategy under a lock, with a lock-free inbox for other threads' frees.

use core::alloc::Layout;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;

use super::lock::RawSpinLock;
use super::locked::Guarded;
use super::word::Word;
use crate::strategy::Strategy;
use crate::watched;

/// Remote frees carried out per allocation, which bounds its latency.
const BATCH: usize = 16;

/// What a block holds while it waits in an inbox.
#[derive(Clone, Copy)]
struct Letter {
    /// The address of the next waiting block, or 0.
    next: usize,
    /// The size times 64, plus the logarithm of the alignment.
    layout: u64,
}

/// The layout that an arena really serves: one with room for a letter.
#[inline]
pub(super) fn with_room(size: usize, align: usize) -> Option<Layout> {
    Layout::from_size_align(size.max(size_of::<Letter>()), align).ok()
}

pub(super) struct Arena<S, W> {
    state: CachePadded<Guarded<State<S>, RawSpinLock<W>>>,
    /// A stack of letters. It is only ever taken whole, so it has no ABA problem.
    inbox: CachePadded<W>,
}

struct State<S> {
    strategy: S,
    /// Letters taken from the inbox and not yet carried out.
    backlog: usize,
}

impl<S: Strategy, W: Word> Arena<S, W> {
    pub(super) fn new(strategy: S) -> Self {
        Self { state: Guarded::new(State { strategy, backlog: 0 }).into(), inbox: W::new(0).into() }
    }

    /// Runs `work` on the strategy, under the lock.
    #[inline]
    pub(super) fn with<R>(&self, work: impl FnOnce(&mut S) -> R) -> R {
        self.state.with(|state| work(&mut state.strategy))
    }

    /// Like `with`, once every free posted so far is carried out.
    pub(super) fn settled<R>(&self, work: impl FnOnce(&mut S) -> R) -> R {
        self.state.with(|state| {
            // Once for the backlog, and once for what came in meanwhile.
            self.drain(state, usize::MAX);
            self.drain(state, usize::MAX);
            work(&mut state.strategy)
        })
    }

    #[inline]
    pub(super) fn allocate(&self, layout: Layout) -> Option<NonNull<u8>> {
        self.state.with(|state| {
            if state.backlog | self.inbox.load(Relaxed) != 0 {
                self.drain(state, BATCH);
            }
            state.strategy.allocate(layout)
        })
    }

    /// Frees a block without taking the lock.
    ///
    /// # Safety
    /// `block` is live in this arena with `layout`, which came from `with_room`.
    #[inline]
    pub(super) unsafe fn post(&self, block: NonNull<u8>, layout: Layout) {
        let layout = layout.size() as u64 * 64 + u64::from(layout.align().ilog2());
        let mut next = self.inbox.load(Relaxed);
        loop {
            // SAFETY: the block is the caller's until the exchange, and has room.
            unsafe { watched::write(block.cast().as_ptr(), Letter { next, layout }) };
            match self.inbox.compare_exchange(next, block.as_ptr().expose_provenance(), Release, Relaxed) {
                Ok(_) => return,
                Err(current) => next = current,
            }
        }
    }

    #[inline(never)]
    fn drain(&self, state: &mut State<S>, limit: usize) {
        if state.backlog == 0 {
            state.backlog = self.inbox.swap(0, Acquire);
        }
        for _ in 0..limit {
            let Some(block) = NonNull::new(core::ptr::with_exposed_provenance_mut::<u8>(state.backlog)) else {
                return;
            };
            // SAFETY: `post` wrote the letter from a live block's layout, and the swap acquired it.
            unsafe {
                let Letter { next, layout } = watched::read(block.cast().as_ptr());
                state.backlog = next;
                let layout = Layout::from_size_align_unchecked((layout / 64) as usize, 1 << (layout % 64));
                state.strategy.deallocate(block, layout);
            }
        }
    }
}
