//! A heap's state, and how it passes from one owner to the next.

use core::cell::Cell;
use core::ptr::with_exposed_provenance;

use rustix::mm::MapFlags;

use super::bin::{Bin, SLOTS, Slot, capacity};
use crate::os;
use crate::sharing::word::Word;
use crate::thread_cached::address_map::OwnSegments;
use crate::thread_cached::claim::Claim;
use crate::thread_cached::list::{Linked, Links};
use crate::thread_cached::page_size::PageSizePolicy;
use crate::thread_cached::pages::Pages;
use crate::thread_cached::pool::{PERIOD, Pool, PoolLock};
use crate::thread_cached::remote::{Inbox, Outbox};
use crate::thread_cached::segment::{CLASSES, Mapping, SHAPES};
use crate::watched;

const BINS: usize = 64;
pub(super) const OUTBOXES: usize = 8;
/// The allocations between two looks at the clock.
pub(super) const TICK: u32 = 64;
/// Allocating a span, or sending a batch to another heap, counts for this many allocations.
pub(super) const SLOW_CALL_WEIGHT: u32 = 8;

/// A heap is never unmapped, so a block can always be sent to its owner.
#[repr(C)]
pub(in crate::thread_cached) struct Local<W: 'static, L: 'static> {
    /// A bin for each class. Those past the last class have no slots, so a span finds its bin full.
    pub(super) bins: [Bin; BINS],
    /// The allocations that are left until the next look at the clock.
    pub(super) countdown: Cell<u32>,
    /// The value at which `countdown` began.
    pub(super) tick_length: Cell<u32>,
    /// The time of the last look at the clock.
    pub(super) last_tick: Cell<u64>,
    /// When the owner is to tend next.
    pub(super) next_tending: Cell<u64>,
    is_forking: Cell<bool>,
    pub(super) own_segments: OwnSegments,
    pub(in crate::thread_cached) pool: &'static Pool<L, Self>,
    pub(super) outboxes: [Outbox<W>; OUTBOXES],
    pub(super) tops_when_tended: [Cell<*const Slot>; CLASSES],

    pub(super) claim: Claim<W>,
    is_orphan: watched::Cell<bool>,
    /// Nothing is left to give back, unless the inbox has something.
    pub(super) is_fully_purged: watched::Cell<bool>,
    pub(super) next_purge: watched::Cell<u64>,
    pub(super) backlog: watched::Cell<usize>,
    pub(super) page_size_policy: PageSizePolicy,
    pub(in crate::thread_cached) pages: Pages,

    /// The heap's place in the list of orphans, while it has no thread.
    links: Links<Self>,
    /// The heap that was made just before this one.
    pub(in crate::thread_cached) older: Option<&'static Self>,
    /// How many heaps were made before this one.
    pub(super) serial: usize,
    pub(in crate::thread_cached) inbox: Inbox<W>,
    slots: [Slot; SLOTS],
}

impl<W, L> Linked for Local<W, L> {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl<W: Word, L: PoolLock> Local<W, L> {
    /// Takes an orphan, or else makes a heap. The caller owns it until `abandon`.
    pub(in crate::thread_cached) fn adopt(pool: &'static Pool<L, Self>) -> Option<&'static Self> {
        // At most one orphan is claimed by a helper. In a forked child that helper is gone, and its claim stays
        // for good.
        let orphan = pool.with(|lists| {
            let orphan = lists.orphans.iter().find(|orphan| orphan.claim.try_enter())?;
            lists.orphans.remove(orphan);
            Some(orphan)
        });
        let Some(heap) = orphan else { return Self::create(pool) };
        heap.is_orphan.set(false);
        // SAFETY: the claim was entered above.
        unsafe { heap.claim.leave() };
        Some(heap)
    }

    fn create(pool: &'static Pool<L, Self>) -> Option<&'static Self> {
        let heap =
            pool.retry_after_purge(|| os::map(size_of::<Self>(), 1, MapFlags::PRIVATE).ok())?.cast::<Self>().as_ptr();
        heap.expose_provenance();
        // SAFETY: the mapping is new, and zeroes are valid for each field that is not written.
        unsafe {
            (&raw mut (*heap).pool).write(pool);
            (&raw mut (*heap).inbox).write(Inbox::new());
            (&raw mut (*heap).claim).write(Claim::new());
            let mut end = (&raw const (*heap).slots).cast::<Slot>();
            for (class, shape) in SHAPES.iter().enumerate() {
                let bottom = end.add(1);
                end = bottom.add(capacity(class));
                (*heap).bins[class] = Bin { top: Cell::new(bottom), bottom, end, divisor: shape.divisor };
            }
            let bottom = (&raw const (*heap).slots).cast::<Slot>().add(1);
            for class in CLASSES..BINS {
                (*heap).bins[class] = Bin { top: Cell::new(bottom), bottom, end: bottom, divisor: 0 };
            }
            (*heap).own_segments.initialise();
            (*heap).countdown.set(TICK);
            (*heap).tick_length.set(TICK);
            (*heap).next_purge.set(os::coarse_millis() + PERIOD);
            pool.with(|lists| {
                (*heap).older = lists.newest_heap.get();
                (*heap).serial = (*heap).older.map_or(0, |older| older.serial + 1);
                // A forked child must not find the heap in the chain before it is whole.
                core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::SeqCst);
                lists.newest_heap.set(Some(&*heap));
            });
            Some(&*heap)
        }
    }

    /// Leaves the heap, caches and all, to the next new thread.
    ///
    /// # Safety
    /// The caller is its owner, and does not use it again.
    pub(in crate::thread_cached) unsafe fn abandon(&'static self) {
        self.send_all();
        self.claimed(|| self.is_orphan.set(true));
        self.pool.with(|lists| lists.orphans.push(self));
    }

    /// Runs `work` with helpers kept out. Only the owner calls it.
    #[inline]
    pub(super) fn claimed<R>(&self, work: impl FnOnce() -> R) -> R {
        self.enter();
        let outcome = work();
        // SAFETY: the claim was entered above.
        unsafe { self.claim.leave() };
        outcome
    }

    /// Enters the claim. A helper holds the helpers' lock while it works, so taking that lock waits for it.
    #[inline]
    fn enter(&self) {
        self.claim.enter(|| self.pool.as_the_helper(|| ()));
        self.is_fully_purged.set(false);
    }

    pub(in crate::thread_cached) fn claim_for_a_fork(&self) {
        if !self.is_forking.replace(true) {
            self.enter();
        }
    }

    pub(in crate::thread_cached) fn release_after_a_fork(&self) {
        if self.is_forking.replace(false) {
            // SAFETY: `claim_for_a_fork` has entered.
            unsafe { self.claim.leave() };
        }
    }

    /// The caller has the claim.
    pub(in crate::thread_cached) fn is_orphan(&self) -> bool {
        self.is_orphan.get()
    }

    /// Every heap that there has been, from the newest on.
    pub(in crate::thread_cached) fn all(pool: &Pool<L, Self>) -> impl Iterator<Item = &'static Self> + use<W, L> {
        core::iter::successors(pool.with(|lists| lists.newest_heap.get()), |heap| heap.older)
    }

    #[inline]
    pub(super) fn address(&self) -> usize {
        core::ptr::from_ref(self).addr()
    }

    /// # Safety
    /// `mapping` is a segment with a block that its owner does not have back yet.
    #[inline]
    pub(in crate::thread_cached) unsafe fn owner_of(mapping: &Mapping) -> &'static Self {
        // SAFETY: the caller's promise. Only `inbox` and `serial` may be used, unless it is ours.
        unsafe { &*with_exposed_provenance(mapping.owner.get()) }
    }

    #[inline]
    pub(super) fn bin(&self, class: usize) -> &Bin {
        &self.bins[class % self.bins.len()]
    }
}
