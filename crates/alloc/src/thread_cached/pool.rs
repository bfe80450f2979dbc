//! What all threads share: mappings, and the heaps of threads that have finished.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

use super::list::{Linked, List};
use super::segment::{Mapping, NOBODY, PageSize, Segment, pointer};
use super::units::SEGMENT;
use super::{mappings, misuse};
use crate::os;
use crate::watched::Cell;

/// Free memory is kept for one to two periods of this many milliseconds.
pub(super) const PERIOD: u64 = 250;
/// One call gives back about this much at most, which bounds its latency.
pub(super) const PURGE_STEP: usize = 8 << 20;
/// Spare mappings may take this much, even in a program that makes no more calls.
const SPARE_BYTES: usize = 56 << 20;
/// Beyond `SPARE_BYTES`, spare mappings may take as much as is in use, up to this.
const MOST_FURTHER_SPARE_BYTES: usize = 128 << 20;
const MOST_SPARE_HUGE: usize = 32;

/// # Safety
/// The runs of `work` never overlap, and each happens before the next. A fork may cut one short.
pub(super) unsafe trait PoolLock: Send + Sync {
    fn with<R>(&self, work: impl FnOnce() -> R) -> R;
    fn try_with<R>(&self, work: impl FnOnce() -> R) -> Option<R>;
}

/// `H` is a thread's heap.
pub(super) struct Pool<L, H: 'static> {
    lock: L,
    lists: Lists<H>,
    /// A thread holds this lock while it helps another heap, and may take `lock` meanwhile.
    helpers_lock: L,
    sweep: Sweep<H>,
}

pub(super) struct Lists<H: 'static> {
    /// This is set while the lock is held. A thread finds it set only in a forked child, whose copy was made
    /// while another thread held the lock.
    is_changing: Cell<bool>,
    pub(super) in_use: List<Mapping>,
    spare_segments: List<Mapping>,
    spare_huge: List<Mapping>,
    bytes_in_use: Cell<usize>,
    pub(super) spare_bytes: Cell<usize>,
    /// The heap that was left last comes first, since its memory is the likeliest to be in the cache.
    pub(super) orphans: List<H>,
    /// Every heap that there has been, chained by the heaps themselves.
    pub(super) newest_heap: Cell<Option<&'static H>>,
}

/// How far the helpers have come in their round of all heaps.
pub(super) struct Sweep<H: 'static> {
    pub(super) next_heap: Cell<Option<&'static H>>,
    pub(super) next_round: Cell<u64>,
}

// SAFETY: the lists and the sweep are reached only under their locks, which hand them from thread to thread.
unsafe impl<L: PoolLock, H> Sync for Pool<L, H> {}

impl<H: Linked> Lists<H> {
    /// Mends the lists after a fork that cut another thread's change short. Whatever that thread had taken out
    /// of a list is lost to this process.
    #[cold]
    fn repair(&self) {
        let bytes = |list: &List<Mapping>| list.iter().map(|mapping| mapping.len.get()).sum::<usize>();
        for list in [&self.in_use, &self.spare_segments, &self.spare_huge] {
            list.repair();
        }
        self.orphans.repair();
        self.bytes_in_use.set(bytes(&self.in_use));
        self.spare_bytes.set(bytes(&self.spare_segments) + bytes(&self.spare_huge));
    }

    fn spares_like(&self, mapping: &Mapping) -> &List<Mapping> {
        if mapping.owner.get() == NOBODY { &self.spare_huge } else { &self.spare_segments }
    }

    fn add_in_use(&self, mapping: &'static Mapping) {
        self.in_use.push(mapping);
        self.bytes_in_use.update(|bytes| bytes + mapping.len.get());
    }

    fn remove_in_use(&self, mapping: &Mapping) {
        self.in_use.remove(mapping);
        self.bytes_in_use.update(|bytes| bytes - mapping.len.get());
    }

    fn add_spare(&self, mapping: &'static Mapping, now: u64) {
        mapping.is_spare.set(true);
        mapping.spare_since.set(now);
        self.spares_like(mapping).push(mapping);
        self.spare_bytes.update(|bytes| bytes + mapping.len.get());
    }

    fn remove_spare(&self, mapping: &'static Mapping) -> &'static Mapping {
        self.spares_like(mapping).remove(mapping);
        self.spare_bytes.update(|bytes| bytes - mapping.len.get());
        mapping.is_spare.set(false);
        mapping
    }

    /// Moves spares to `unwanted` until no more than `limit` bytes are left.
    fn shed_spares(&self, limit: usize, unwanted: &List<Mapping>) {
        while self.spare_bytes.get() > limit
            && let Some(spare) = self.spare_huge.iter().last().or(self.spare_segments.first())
        {
            unwanted.push(self.remove_spare(spare));
        }
    }

    /// The smallest spare of `len` bytes or up to twice that, or else the largest of half that or more.
    fn take_spare_huge(&self, len: usize) -> Option<&'static Mapping> {
        let near = self.spare_huge.iter().filter(|spare| spare.len.get() / 2 <= len && len / 2 <= spare.len.get());
        let best = near.min_by_key(|spare| (spare.len.get() < len, spare.len.get().abs_diff(len)))?;
        Some(self.remove_spare(best))
    }
}

fn unmap_all(unwanted: List<Mapping>) {
    while let Some(address) = unwanted.pop().map(Mapping::address) {
        // SAFETY: the mapping is in no list.
        unsafe { mappings::unmap(address) };
    }
}

impl<L: PoolLock, H: Linked> Pool<L, H> {
    pub(super) const fn new(lock: L, helpers_lock: L) -> Self {
        let lists = Lists {
            is_changing: Cell::new(false),
            in_use: List::new(),
            spare_segments: List::new(),
            spare_huge: List::new(),
            bytes_in_use: Cell::new(0),
            spare_bytes: Cell::new(0),
            orphans: List::new(),
            newest_heap: Cell::new(None),
        };
        Self { lock, lists, helpers_lock, sweep: Sweep { next_heap: Cell::new(None), next_round: Cell::new(0) } }
    }

    /// Runs `work` under the pool's lock, where it must make no system call.
    pub(super) fn with<R>(&self, work: impl FnOnce(&Lists<H>) -> R) -> R {
        self.lock.with(|| {
            if self.lists.is_changing.replace(true) {
                self.lists.repair();
            }
            compiler_fence(SeqCst);
            let outcome = work(&self.lists);
            compiler_fence(SeqCst);
            self.lists.is_changing.set(false);
            outcome
        })
    }

    pub(super) fn as_the_helper<R>(&self, work: impl FnOnce() -> R) -> R {
        self.helpers_lock.with(work)
    }

    /// Runs `work` under the helpers' lock, or returns `None` if another thread is helping.
    pub(super) fn try_sweep<R>(&self, work: impl FnOnce(&Sweep<H>) -> R) -> Option<R> {
        self.helpers_lock.try_with(|| work(&self.sweep))
    }

    pub(super) fn retry_after_purge<T>(&self, map: impl Fn() -> Option<T>) -> Option<T> {
        map().or_else(|| {
            self.purge_all();
            map()
        })
    }

    /// Gives back as many spare bytes as are about to be mapped, so that spares add nothing to the peak.
    fn unmap_spares(&self, len: usize) {
        let unwanted = List::new();
        self.with(|lists| lists.shed_spares(lists.spare_bytes.get().saturating_sub(len), &unwanted));
        unmap_all(unwanted);
    }

    /// An empty segment for `owner`. `page_size` is asked only for a new one.
    pub(super) fn take_segment(&self, owner: usize, page_size: impl FnOnce() -> PageSize) -> Option<&'static Segment> {
        let put_to_use = |lists: &Lists<H>, mapping: &'static Mapping| {
            mapping.owner.set(owner);
            lists.add_in_use(mapping);
            // SAFETY: both callers below pass a segment's mapping.
            unsafe { mapping.segment() }
        };
        let spare = self.with(|lists| {
            let mapping = lists.remove_spare(lists.spare_segments.first()?);
            Some(put_to_use(lists, mapping))
        });
        spare.or_else(|| {
            self.unmap_spares(SEGMENT);
            let page_size = page_size();
            let mapping = self.retry_after_purge(|| mappings::map(SEGMENT, SEGMENT, Some(page_size)))?;
            // SAFETY: the mapping is as large as a segment, and zeroes are a valid one.
            unsafe { mapping.segment() }.initialise(page_size);
            Some(self.with(|lists| put_to_use(lists, mapping)))
        })
    }

    /// Takes back an empty segment, or a huge block's mapping.
    ///
    /// # Safety
    /// The caller does not use it again.
    pub(super) unsafe fn give(&self, address: usize) {
        // SAFETY: the mapping stays at least until the lock is released.
        let mapping = unsafe { mappings::at(address) };
        let now = os::coarse_millis();
        let unwanted = List::new();
        self.with(|lists| {
            if mapping.is_spare.get() {
                misuse::double_free();
            }
            lists.remove_in_use(mapping);
            let limit = SPARE_BYTES + lists.bytes_in_use.get().min(MOST_FURTHER_SPARE_BYTES);
            let room_for_others = limit.checked_sub(mapping.len.get());
            lists.shed_spares(room_for_others.unwrap_or(limit), &unwanted);
            match room_for_others {
                Some(_) => lists.add_spare(mapping, now),
                None => unwanted.push(mapping),
            }
            if let Some(oldest) = lists.spare_huge.iter().nth(MOST_SPARE_HUGE) {
                unwanted.push(lists.remove_spare(oldest));
            }
        });
        unmap_all(unwanted);
    }

    /// Unmaps all that is spare. Returns whether there was any.
    pub(super) fn purge_all(&self) -> bool {
        let had_spares = self.with(|lists| lists.spare_bytes.get() > 0);
        while self.purge(u64::MAX) {}
        had_spares
    }

    /// Unmaps some of what has been spare for a period. Returns whether there may be more.
    pub(super) fn purge(&self, now: u64) -> bool {
        let unwanted = List::new();
        let has_more = self.with(|lists| {
            let enough = lists.spare_bytes.get().saturating_sub(PURGE_STEP);
            let spares = lists.spare_huge.iter().chain(lists.spare_segments.iter());
            for spare in spares.filter(|spare| spare.spare_since.get() + PERIOD <= now) {
                unwanted.push(lists.remove_spare(spare));
                if lists.spare_bytes.get() <= enough {
                    return true;
                }
            }
            false
        });
        unmap_all(unwanted);
        has_more
    }

    /// A spare mapping, grown to `len` bytes if it is shorter.
    fn reuse_huge(&self, len: usize) -> Option<&'static Mapping> {
        let spare = self.with(|lists| lists.take_spare_huge(len))?;
        if spare.len.get() >= len {
            return Some(spare);
        }
        let address = spare.address();
        // SAFETY: the mapping is in no list.
        unsafe {
            let grown = mappings::resize(address, len, true);
            if grown.is_none() {
                mappings::unmap(address);
            }
            grown
        }
    }

    /// A block with a mapping of its own, and whether it reads as zero. With `zeroed`, a spare that was
    /// sparsely used is discarded so that it does.
    pub(super) fn allocate_huge(&self, size: usize, align: usize, zeroed: bool) -> Option<(NonNull<u8>, bool)> {
        let lead = align.clamp(os::page_size(), SEGMENT);
        let len = size.max(1).checked_add(lead)?.checked_next_multiple_of(os::page_size())?;
        let spare = if align <= SEGMENT { self.reuse_huge(len) } else { None };
        let mapping = spare.or_else(|| {
            self.unmap_spares(len);
            self.retry_after_purge(|| mappings::map(len, align, None))
        })?;
        mapping.lead.set(lead);
        self.with(|lists| lists.add_in_use(mapping));

        let block = pointer(mapping.address() + lead);
        // Writing zeroes is quicker than faulting pages in again, but a large sparse table must stay untouched.
        let second_half = pointer(mapping.address() + (len / 2).next_multiple_of(os::page_size()));
        let was_filled = || os::is_densely_used(block, size / 2) && os::is_densely_used(second_half, size / 4);
        // SAFETY: no one has the block yet.
        let discard = || unsafe { os::discard(block, len - lead) };
        let is_zero = spare.is_none() || (zeroed && !was_filled() && discard());
        Some((block, is_zero))
    }

    /// Resizes a huge block by changing its mapping, so that nothing is copied.
    ///
    /// # Safety
    /// `block` is a live huge block. That pointer is not used again if this succeeds.
    pub(super) unsafe fn resize_huge(&self, block: NonNull<u8>, size: usize, align: usize) -> Option<NonNull<u8>> {
        // SAFETY: the caller's promise. The mapping is in no list while it may move.
        unsafe {
            let mapping = Mapping::of(block);
            let (address, lead) = (mapping.address(), mapping.lead.get());
            let len = size.checked_add(lead)?.checked_next_multiple_of(os::page_size())?;
            self.with(|lists| lists.remove_in_use(mapping));
            let resized = mappings::resize(address, len, align <= SEGMENT);
            self.with(|lists| lists.add_in_use(resized.unwrap_or_else(|| mappings::at(address))));
            Some(pointer(resized?.address() + lead))
        }
    }
}
