//! One thread's heap: a stack of free blocks for each class, in front of its pages.

mod bin;
mod tending;

use core::cell::Cell;
use core::ptr::{NonNull, with_exposed_provenance};

use bin::{Bin, SLOTS, Slot, capacity};
use rustix::mm::MapFlags;
use tending::TICK;

use super::list::{Linked, Links};
use super::pages::{Emptied, Pages};
use super::pool::Pool;
use super::remote::{Inbox, Outbox};
use super::segment::{CLASSES, Kind, LARGEST_SMALL, LARGEST_SPAN, Mapping, SHAPES, UNIT, unit_of};
use crate::os;
use crate::sharing::adapter::raw;
use crate::sharing::lock::Lock;
use crate::sharing::word::Word;
use crate::size_class::class_of;
use crate::watched;

/// Blocks moved between a bin and the pages at a time, and taken from the inbox at a time. These
/// bound the latency of a call.
const BATCH: usize = 32;
const DRAIN: usize = 64;
const OUTBOXES: usize = 8;
const CACHE_LINE: u32 = 64;

/// The class for each size, in steps of 16. A table is quicker than counting bits.
static CLASS_BY_STEP: [u8; LARGEST_SMALL / 16 + 1] = {
    let (mut classes, mut step) = ([0; LARGEST_SMALL / 16 + 1], 0);
    while step < classes.len() {
        (classes[step], step) = (class_of(step * 16) as u8, step + 1);
    }
    classes
};

pub(super) fn or_enomem(block: Option<NonNull<u8>>) -> *mut u8 {
    if block.is_none() {
        // SAFETY: it points at this thread's `errno`.
        unsafe { *libc::__errno_location() = libc::ENOMEM };
    }
    raw(block)
}

/// It is never unmapped, so a block can always be sent to its owner.
#[repr(C)]
pub(super) struct Local<W: 'static, L: 'static> {
    /// By class. The rest, `SPAN`'s among them, have no slots.
    bins: [Bin; 64],
    countdown: Cell<u32>,
    next_tending: Cell<u64>,
    backlog: watched::Cell<usize>,
    has_grown: Cell<bool>,
    pub(super) pool: &'static Pool<L, Self>,
    outboxes: [Outbox<W>; OUTBOXES],
    pub(super) pages: Pages,
    /// Among the orphans, while it has no thread.
    links: Links<Self>,
    /// The heap that was made before it, and how many were.
    pub(super) older: Option<&'static Self>,
    serial: usize,
    pub(super) inbox: Inbox<W>,
    slots: [Slot; SLOTS],
}

impl<W, L> Linked for Local<W, L> {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

impl<W: Word, L: Lock> Local<W, L> {
    /// An orphan, or else a new heap. It is the caller's until it is abandoned.
    pub(super) fn adopt(pool: &'static Pool<L, Self>) -> Option<&'static Self> {
        pool.with(|lists| lists.orphans.pop()).or_else(|| {
            let heap =
                pool.insisting(|| os::map(size_of::<Self>(), 1, MapFlags::PRIVATE).ok())?.cast::<Self>().as_ptr();
            heap.expose_provenance();
            // SAFETY: the mapping is new, and zeroes are valid for each field that is not written.
            unsafe {
                (&raw mut (*heap).pool).write(pool);
                (&raw mut (*heap).inbox).write(Inbox::new());
                let mut bottom = (&raw const (*heap).slots).cast::<Slot>();
                for class in 0..CLASSES {
                    let (top, end) = (Cell::new(bottom), bottom.add(capacity(class)));
                    (*heap).bins[class] = Bin { top_when_tended: top.clone(), top, bottom, end };
                    bottom = end;
                }
                (*heap).countdown.set(TICK);
                pool.with(|lists| {
                    (*heap).older = lists.newest_heap.get();
                    (*heap).serial = (*heap).older.map_or(0, |older| older.serial + 1);
                    lists.newest_heap.set(Some(&*heap));
                });
                Some(&*heap)
            }
        })
    }

    /// Leaves the heap, caches and all, to the next new thread.
    ///
    /// # Safety
    /// The caller holds it, and does not use it again.
    pub(super) unsafe fn abandon(&'static self) {
        self.send_all();
        self.pool.with(|lists| lists.orphans.push(self));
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

    /// `size` is at most `LARGEST_SMALL`.
    #[inline]
    pub(super) fn allocate_small(&self, size: usize) -> *mut u8 {
        let class = CLASS_BY_STEP[size.div_ceil(16)].into();
        self.countdown.update(|left| left.wrapping_sub(1));
        if self.countdown.get() != 0
            && let Some(block) = self.bin(class).pop()
        {
            return block.as_ptr();
        }
        self.refill(class)
    }

    #[cold]
    #[inline(never)]
    extern "C" fn refill(&self, class: usize) -> *mut u8 {
        if self.countdown.get() == 0 {
            self.tick();
        }
        let bin = self.bin(class);
        let from_pages = || {
            // SAFETY: the bin is empty, and has at least twice this many slots.
            let slots = unsafe {
                core::slice::from_raw_parts(bin.bottom, BATCH.min(bin.end.offset_from_unsigned(bin.bottom) / 2))
            };
            let unfilled = self.pages.take_blocks(class, slots);
            if unfilled > 0 {
                slots.iter().zip(&slots[unfilled..]).for_each(|(low, high)| low.set(high.get()));
            }
            bin.top.set(bin.bottom.wrapping_add(slots.len() - unfilled));
            bin.pop()
        };
        let returned = || {
            self.drain(DRAIN);
            bin.pop()
        };
        or_enomem(bin.pop().or_else(returned).or_else(|| self.growing(from_pages)))
    }

    /// Runs `take`, and again with a new segment if it fails, or else with all the room there is.
    #[inline]
    fn growing<T>(&self, take: impl Fn() -> Option<T>) -> Option<T> {
        let in_a_new_segment = || {
            self.pages.add(self.pool.take_segment(self.address(), !self.has_grown.replace(true))?);
            take()
        };
        take().or_else(in_a_new_segment).or_else(|| {
            self.make_room();
            take().or_else(in_a_new_segment)
        })
    }

    /// For when the system has no more to give: empties our caches, and those of finished threads.
    #[cold]
    fn make_room(&self) {
        self.settle();
        self.with_orphans(|_| true, Self::settle);
        self.settle();
    }

    /// Any request.
    pub(super) fn allocate(&self, size: usize, align: usize, zeroed: bool) -> Option<NonNull<u8>> {
        let rounded = size.max(1).checked_add(align - 1)? & !(align - 1);
        let (block, is_zero) = if rounded <= LARGEST_SMALL && align <= UNIT {
            (NonNull::new(self.allocate_small(rounded))?, false)
        } else if size.saturating_add(align) <= LARGEST_SPAN {
            self.count_towards_tick(8);
            self.drain(DRAIN);
            self.growing(|| self.pages.take_span(size.div_ceil(UNIT).max(1), align.div_ceil(UNIT)))?
        } else {
            self.tick();
            let huge = || self.pool.allocate_huge(size, align, zeroed);
            let with_more_room = || {
                self.make_room();
                huge()
            };
            (huge().or_else(with_more_room)?, zeroed)
        };
        if zeroed && !is_zero {
            // SAFETY: a new block of that size.
            unsafe { block.write_bytes(0, size) };
        }
        Some(block)
    }

    /// # Safety
    /// `block` is live, in any thread's heap.
    #[inline]
    pub(super) unsafe fn free(&self, block: NonNull<u8>) {
        // SAFETY: the caller's promise; only a segment has an owner.
        unsafe {
            let mapping = Mapping::of(block);
            if mapping.owner.get() != self.address() {
                self.free_foreign(block);
            } else if !self.bin(mapping.segment().classes[unit_of(block)].get().into()).push(block) {
                self.overflow(block);
            }
        }
    }

    /// # Safety
    /// `block` is live in this heap, and its bin is full.
    #[cold]
    #[inline(never)]
    unsafe extern "C" fn overflow(&self, block: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe {
            let bin = self.bin(Mapping::of(block).segment().classes[unit_of(block)].get().into());
            self.flush(bin, BATCH.min(bin.end.offset_from_unsigned(bin.bottom) / 2));
            if !bin.push(block) {
                self.hand_over(self.pages.give(block));
            }
        }
    }

    /// # Safety
    /// `block` is live, and not in this heap.
    #[inline(never)]
    unsafe extern "C" fn free_foreign(&self, block: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe {
            let mapping = Mapping::of(block);
            let kind = mapping.kind(block);
            let sent = match kind {
                Kind::Huge { .. } => return self.pool.give(mapping.address()),
                // A block that shares no cache line can be used here, with no false sharing.
                Kind::Small(class) if SHAPES[class].size.is_multiple_of(CACHE_LINE) && self.bin(class).push(block) => {
                    false
                }
                _ => self.send(mapping, block, kind),
            };
            // A thread that only frees has to look at the clock too.
            if sent {
                self.count_towards_tick(8);
            }
        }
    }

    /// # Safety
    /// `block`, of `kind`, is in another heap's segment `mapping`, and nothing else has it any more.
    #[inline]
    unsafe fn send(&self, mapping: &Mapping, block: NonNull<u8>, kind: Kind) -> bool {
        // SAFETY: the caller's promise.
        unsafe {
            let owner = Self::owner_of(mapping);
            self.outboxes[owner.serial % OUTBOXES].add(&owner.inbox, block, kind.bytes())
        }
    }

    pub(super) fn send_all(&self) {
        self.outboxes.iter().for_each(|outbox| _ = outbox.send());
    }

    #[inline]
    fn hand_over(&self, emptied: Option<Emptied>) {
        if let Some(Emptied(segment)) = emptied {
            // SAFETY: it is empty, and in none of our lists.
            unsafe { self.pool.give(segment) }
        }
    }

    /// Takes up to `count` blocks out of `bin`.
    #[inline]
    fn flush(&self, bin: &Bin, count: usize) {
        for block in core::iter::from_fn(|| bin.pop()).take(count) {
            // SAFETY: a bin holds small blocks that nothing else has.
            unsafe {
                match Mapping::of(block) {
                    mapping if mapping.owner.get() == self.address() => self.hand_over(self.pages.give(block)),
                    mapping => _ = self.send(mapping, block, mapping.kind(block)),
                }
            }
        }
    }

    /// Takes back about `limit` blocks that other threads freed, and returns whether there may be more.
    #[inline]
    pub(super) fn drain(&self, limit: usize) -> bool {
        // SAFETY: we hold the heap, and its inbox gets only its own blocks.
        unsafe {
            self.inbox.drain(&self.backlog, limit, |block| {
                if !self.bin(Mapping::of(block).segment().classes[unit_of(block)].get().into()).push(block) {
                    self.hand_over(self.pages.give(block));
                }
            })
        }
    }

    /// Empties the inbox, every cache and the outboxes.
    #[cold]
    pub(super) fn settle(&self) {
        self.drain(usize::MAX);
        self.bins.iter().for_each(|bin| self.flush(bin, usize::MAX));
        self.send_all();
        self.hand_over(self.pages.give_up_empty());
    }

    /// Resizes the span `block` where it lies, if it is this heap's and there is room.
    ///
    /// # Safety
    /// `block` is a live span.
    pub(super) unsafe fn resize_span(&self, block: NonNull<u8>, size: usize) -> bool {
        // SAFETY: the caller's promise.
        let segment = unsafe { Mapping::of(block).segment() };
        segment.mapping.owner.get() == self.address()
            && self.pages.resize_span(segment, unit_of(block), size.div_ceil(UNIT))
    }
}
