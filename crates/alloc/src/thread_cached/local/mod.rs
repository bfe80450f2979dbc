//! One thread's heap: a stack of free blocks for each class, in front of its pages.
//!
//! The bins and the outboxes are the owner's alone. The pages and the inbox belong to whoever has the
//! heap's claim, and so does all of a heap that has no owner.

mod allocating;
mod bin;
mod freeing;
mod tending;

use core::cell::Cell;
use core::ptr::with_exposed_provenance;

pub(super) use allocating::or_enomem;
use bin::{Bin, SLOTS, Slot, capacity};
use rustix::mm::MapFlags;
use tending::TICK;

use super::address_map::OwnSegments;
use super::claim::Claim;
use super::list::{Linked, Links};
use super::page_size::PageSizePolicy;
use super::pages::Pages;
use super::pool::{PERIOD, Pool, PoolLock};
use super::remote::{Inbox, Outbox};
use super::segment::{CLASSES, Mapping, SHAPES};
use crate::os;
use crate::sharing::word::Word;
use crate::watched;

const BINS: usize = 64;
const OUTBOXES: usize = 8;

/// A heap is never unmapped, so a block can always be sent to its owner.
#[repr(C)]
pub(super) struct Local<W: 'static, L: 'static> {
    /// A bin for each class. Those past the last class have no slots, so a span finds its bin full.
    bins: [Bin; BINS],
    /// The allocations that are left until the next look at the clock.
    countdown: Cell<u32>,
    /// The value at which `countdown` began.
    tick_length: Cell<u32>,
    /// The time of the last look at the clock.
    last_tick: Cell<u64>,
    /// When the owner is to tend next.
    next_tending: Cell<u64>,
    is_forking: Cell<bool>,
    own_segments: OwnSegments,
    pub(super) pool: &'static Pool<L, Self>,
    outboxes: [Outbox<W>; OUTBOXES],
    tops_when_tended: [Cell<*const Slot>; CLASSES],

    claim: Claim<W>,
    is_orphan: watched::Cell<bool>,
    /// Nothing is left to give back, unless the inbox has something.
    is_fully_purged: watched::Cell<bool>,
    next_purge: watched::Cell<u64>,
    backlog: watched::Cell<usize>,
    page_size_policy: PageSizePolicy,
    pub(super) pages: Pages,

    /// The heap's place in the list of orphans, while it has no thread.
    links: Links<Self>,
    /// The heap that was made just before this one.
    pub(super) older: Option<&'static Self>,
    /// How many heaps were made before this one.
    serial: usize,
    pub(super) inbox: Inbox<W>,
    slots: [Slot; SLOTS],
}

impl<W, L> Linked for Local<W, L> {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl<W: Word, L: PoolLock> Local<W, L> {
    /// Takes an orphan, or else makes a heap. The caller owns it until `abandon`.
    pub(super) fn adopt(pool: &'static Pool<L, Self>) -> Option<&'static Self> {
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
    pub(super) unsafe fn abandon(&'static self) {
        self.send_all();
        self.claimed(|| self.is_orphan.set(true));
        self.pool.with(|lists| lists.orphans.push(self));
    }

    /// Runs `work` with helpers kept out. Only the owner calls it.
    #[inline]
    fn claimed<R>(&self, work: impl FnOnce() -> R) -> R {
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

    pub(super) fn claim_for_a_fork(&self) {
        if !self.is_forking.replace(true) {
            self.enter();
        }
    }

    pub(super) fn release_after_a_fork(&self) {
        if self.is_forking.replace(false) {
            // SAFETY: `claim_for_a_fork` has entered.
            unsafe { self.claim.leave() };
        }
    }

    /// The caller has the claim.
    pub(super) fn is_orphan(&self) -> bool {
        self.is_orphan.get()
    }

    /// Every heap that there has been, from the newest on.
    pub(super) fn all(pool: &Pool<L, Self>) -> impl Iterator<Item = &'static Self> + use<W, L> {
        core::iter::successors(pool.with(|lists| lists.newest_heap.get()), |heap| heap.older)
    }

    #[inline]
    fn address(&self) -> usize {
        core::ptr::from_ref(self).addr()
    }

    /// # Safety
    /// `mapping` is a segment with a block that its owner does not have back yet.
    #[inline]
    pub(super) unsafe fn owner_of(mapping: &Mapping) -> &'static Self {
        // SAFETY: the caller's promise. Only `inbox` and `serial` may be used, unless it is ours.
        unsafe { &*with_exposed_provenance(mapping.owner.get()) }
    }

    #[inline]
    fn bin(&self, class: usize) -> &Bin {
        &self.bins[class % self.bins.len()]
    }
}
