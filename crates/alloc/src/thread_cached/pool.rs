//! What all threads share: mappings, and the heaps of threads that have finished.

use core::ptr::NonNull;

use rustix::mm::MapFlags;

use super::list::{Linked, List};
use super::segment::{FIRST_UNIT, Mapping, NOBODY, SEGMENT, Segment, pointer};
use super::units::UNITS;
use crate::os;
use crate::sharing::lock::Lock;
use crate::watched::Cell;

/// Free memory is kept for one to two periods of this many milliseconds.
pub(super) const PERIOD: u64 = 250;
/// One call gives back about this much at most, which bounds its latency.
pub(super) const PURGE_STEP: usize = 32 << 20;
pub(super) const SMALL_PAGES: usize = 2 << 20;
const MOST_SPARE_HUGE: usize = 16;

/// `H` is a thread's heap.
pub(super) struct Pool<L, H: 'static> {
    pub(super) lock: L,
    lists: Lists<H>,
}

pub(super) struct Lists<H: 'static> {
    pub(super) in_use: List<Mapping>,
    spare_segments: List<Mapping>,
    spare_huge: List<Mapping>,
    /// The most recently left comes first, since its memory is the warmest.
    pub(super) orphans: List<H>,
    /// Every heap that there has been, chained by the heaps themselves.
    pub(super) newest_heap: Cell<Option<&'static H>>,
}

// SAFETY: the lists are reached only under the lock, which hands what is in them from thread to thread.
unsafe impl<L: Lock, H> Sync for Pool<L, H> {}

/// # Safety
/// Nothing leads to the mapping at `address` any more.
unsafe fn unmap(address: usize) {
    // SAFETY: the caller's promise.
    unsafe { os::unmap(pointer(address), pointer(address).cast::<Mapping>().as_ref().len.get()) }
}

/// A new mapping of `len` bytes, such that `lead` bytes into it is a multiple of `align`.
fn map(len: usize, lead: usize, align: usize) -> Option<&'static Mapping> {
    let unwanted = align.saturating_sub(SEGMENT);
    let start = os::map(len.checked_add(unwanted)?, align.max(SEGMENT), MapFlags::PRIVATE).ok()?;
    // SAFETY: the mapping is new, and zeroes are a valid `Mapping`.
    let mapping = unsafe {
        os::unmap(start, unwanted);
        pointer(start.as_ptr().expose_provenance() + unwanted).cast::<Mapping>().as_ref()
    };
    mapping.len.set(len);
    mapping.lead.set(lead);
    Some(mapping)
}

impl<L: Lock, H: Linked> Pool<L, H> {
    pub(super) const fn new(lock: L) -> Self {
        let (in_use, spare_segments, spare_huge, orphans) = (List::new(), List::new(), List::new(), List::new());
        Self { lock, lists: Lists { in_use, spare_segments, spare_huge, orphans, newest_heap: Cell::new(None) } }
    }

    /// No system call is made under the lock.
    pub(super) fn with<R>(&self, work: impl FnOnce(&Lists<H>) -> R) -> R {
        self.lock.with(|| work(&self.lists))
    }

    /// Runs `map`, and again if it fails and giving back the spares might help.
    pub(super) fn insisting<T>(&self, map: impl Fn() -> Option<T>) -> Option<T> {
        map().or_else(|| {
            while self.purge(u64::MAX) {}
            map()
        })
    }

    /// An empty segment for `owner`. A heap's `first` one starts with small pages, so that a thread
    /// which uses little takes little; all else asks for huge pages, which fault far less often.
    pub(super) fn take_segment(&self, owner: usize, first: bool) -> Option<&'static Segment> {
        let spare = self.with(|lists| lists.spare_segments.pop().inspect(|&spare| lists.in_use.push(spare)));
        let mapping = spare.or_else(|| {
            let mapping = self.insisting(|| map(SEGMENT, 0, SEGMENT))?;
            let small = if first { SMALL_PAGES } else { 0 };
            os::prefer_huge_pages(pointer(mapping.address() + small), SEGMENT - small);
            // SAFETY: it is as large as a segment, and zeroes are a valid one.
            unsafe { mapping.segment() }.free.insert(FIRST_UNIT..UNITS);
            self.with(|lists| lists.in_use.push(mapping));
            Some(mapping)
        })?;
        mapping.owner.set(owner);
        // SAFETY: both ways give a segment.
        Some(unsafe { mapping.segment() })
    }

    /// Takes back an empty segment, or a huge block's mapping.
    ///
    /// # Safety
    /// The caller does not use it again.
    pub(super) unsafe fn give(&self, address: usize) {
        // SAFETY: it stays mapped at least until the lock is released.
        let (mapping, now) = (unsafe { pointer(address).cast::<Mapping>().as_ref() }, os::coarse_millis());
        let surplus = self.with(|lists| {
            lists.in_use.remove(mapping);
            mapping.spare_since.set(now);
            let spares = if mapping.owner.get() == NOBODY { &lists.spare_huge } else { &lists.spare_segments };
            spares.push(mapping);
            lists
                .spare_huge
                .iter()
                .nth(MOST_SPARE_HUGE)
                .inspect(|oldest| lists.spare_huge.remove(oldest))
                .map(Mapping::address)
        });
        // SAFETY: it is in no list.
        surplus.into_iter().for_each(|address| unsafe { unmap(address) });
    }

    /// Unmaps some of what has been spare for a period. Returns whether there may be more.
    pub(super) fn purge(&self, now: u64) -> bool {
        let expired = List::new();
        let more = self.with(|lists| {
            let mut bytes = 0;
            for spares in [&lists.spare_huge, &lists.spare_segments] {
                for spare in spares.iter().filter(|spare| spare.spare_since.get() + PERIOD <= now) {
                    spares.remove(spare);
                    expired.push(spare);
                    bytes += spare.len.get();
                    if bytes >= PURGE_STEP {
                        return true;
                    }
                }
            }
            false
        });
        while let Some(address) = expired.pop().map(Mapping::address) {
            // SAFETY: it is in no list.
            unsafe { unmap(address) };
        }
        more
    }

    /// A block with a mapping of its own.
    pub(super) fn allocate_huge(&self, size: usize, align: usize, zeroed: bool) -> Option<NonNull<u8>> {
        let lead = align.clamp(os::page_size(), SEGMENT);
        let len = size.max(1).checked_add(lead)?.checked_next_multiple_of(os::page_size())?;
        // A new mapping is zero without being touched, which a large sparse table counts on.
        let suits =
            |spare: &&Mapping| !zeroed && align <= SEGMENT && spare.len.get() >= len && spare.len.get() / 2 <= len;
        let spare = self.with(|lists| {
            lists
                .spare_huge
                .iter()
                .filter(suits)
                .min_by_key(|spare| spare.len.get())
                .inspect(|spare| lists.spare_huge.remove(spare))
        });
        let mapping = spare.or_else(|| self.insisting(|| map(len, lead, align)))?;
        mapping.lead.set(lead);
        self.with(|lists| lists.in_use.push(mapping));
        Some(pointer(mapping.address() + lead))
    }

    /// Resizes a huge block by changing its mapping, so that nothing is copied.
    ///
    /// # Safety
    /// `block` is a live huge block. It is not used again if this succeeds.
    pub(super) unsafe fn resize_huge(&self, block: NonNull<u8>, size: usize, align: usize) -> Option<NonNull<u8>> {
        // SAFETY: the caller's promise. The mapping is in no list while it may move.
        unsafe {
            let mapping = Mapping::of(block);
            let (start, old_len, lead) = (pointer(mapping.address()), mapping.len.get(), mapping.lead.get());
            let len = size.checked_add(lead)?.checked_next_multiple_of(os::page_size())?;
            self.with(|lists| lists.in_use.remove(mapping));
            let moved = os::remap(start, old_len, len, (align <= SEGMENT).then_some(SEGMENT));
            let mapping = pointer(moved.unwrap_or(start).as_ptr().expose_provenance()).cast::<Mapping>().as_ref();
            mapping.len.set(if moved.is_some() { len } else { old_len });
            self.with(|lists| lists.in_use.push(mapping));
            moved.map(|_| pointer(mapping.address() + lead))
        }
    }
}
