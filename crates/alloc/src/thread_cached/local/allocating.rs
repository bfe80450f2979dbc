//! Getting a block: from a bin, from the inbox, from the pages, or from a new segment.

use core::ptr::NonNull;

use super::heap::{Local, SLOW_CALL_WEIGHT};
use crate::sharing::adapter::raw;
use crate::sharing::word::Word;
use crate::size_class::class_of;
use crate::thread_cached::address_map::ADDRESS_BITS;
use crate::thread_cached::pool::PoolLock;
use crate::thread_cached::segment::{LARGEST_SMALL, LARGEST_SPAN, Mapping, SHAPES, unit_of};
use crate::thread_cached::units::UNIT;

/// Blocks taken from the inbox at a time, and how often one call does so. The two bound a call's latency.
const DRAIN: usize = 64;
const MOST_DRAINS: usize = 16;

/// The class for each size, in steps of 16. A table is quicker than counting bits.
static CLASS_BY_STEP: [u8; LARGEST_SMALL / 16 + 1] = {
    let mut classes = [0; LARGEST_SMALL / 16 + 1];
    let mut step = 0;
    while step < classes.len() {
        classes[step] = class_of(step * 16) as u8;
        step += 1;
    }
    classes
};

pub(in crate::thread_cached) fn or_enomem(block: Option<NonNull<u8>>) -> *mut u8 {
    if block.is_none() {
        // SAFETY: the C library returns the address of this thread's `errno`.
        unsafe { *libc::__errno_location() = libc::ENOMEM };
    }
    raw(block)
}

impl<W: Word, L: PoolLock> Local<W, L> {
    /// Allocates `size` bytes, which are at most `LARGEST_SMALL`.
    #[inline]
    pub(in crate::thread_cached) fn allocate_small(&self, size: usize) -> *mut u8 {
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
        if let Some(block) = bin.pop() {
            return block.as_ptr();
        }
        // Making room for a failed request only ever empties the bin.
        let from_pages = || {
            // SAFETY: the bin is empty, and has more than this many slots.
            let slots = unsafe { core::slice::from_raw_parts(bin.bottom, bin.batch()) };
            let unfilled = self.pages.take_blocks(class, slots);
            if unfilled > 0 {
                slots.iter().zip(&slots[unfilled..]).for_each(|(low, high)| low.set(high.get()));
            }
            bin.top.set(bin.bottom.wrapping_add(slots.len() - unfilled));
            bin.pop()
        };
        or_enomem(self.claimed(|| {
            // Blocks from the pages would come back through the inbox too, which would then fill faster than it empties.
            for _ in 0..MOST_DRAINS {
                if !self.drain_into_bins(DRAIN) || !bin.blocks().is_empty() {
                    break;
                }
            }
            bin.pop().or_else(|| self.take_or_grow(SHAPES[class].size as usize, from_pages))
        }))
    }

    /// Runs `take`. If that fails, it is run again with a new segment for blocks of `size`, and at last after
    /// every cache has been emptied.
    #[inline]
    fn take_or_grow<T>(&self, size: usize, take: impl Fn() -> Option<T>) -> Option<T> {
        let in_a_new_segment = || {
            let segment = self.pool.take_segment(self.address(), || self.page_size_policy.page_size_for(size))?;
            self.page_size_policy.note_new(segment);
            self.own_segments.insert(segment.mapping.address());
            self.pages.add(segment);
            take()
        };
        take().or_else(in_a_new_segment).or_else(|| {
            self.make_room();
            take().or_else(in_a_new_segment)
        })
    }

    /// Serves a request of any size and alignment.
    pub(in crate::thread_cached) fn allocate(&self, size: usize, align: usize, zeroed: bool) -> Option<NonNull<u8>> {
        let rounded = size.max(1).checked_add(align - 1)? & !(align - 1);
        let (block, is_zero) = if rounded <= LARGEST_SMALL && align <= UNIT {
            (NonNull::new(self.allocate_small(rounded))?, false)
        } else if size.saturating_add(align) <= LARGEST_SPAN {
            self.count_towards_tick(SLOW_CALL_WEIGHT);
            self.claimed(|| {
                self.drain_into_bins(DRAIN);
                self.take_or_grow(rounded, || self.pages.take_span(size.div_ceil(UNIT).max(1), align.div_ceil(UNIT)))
            })?
        } else if size >> ADDRESS_BITS != 0 {
            return None;
        } else {
            self.tick();
            self.pool.allocate_huge(size, align, zeroed).or_else(|| {
                self.make_room();
                self.pool.allocate_huge(size, align, zeroed)
            })?
        };
        if zeroed && !is_zero {
            // SAFETY: the block is new, and holds `size` bytes.
            unsafe { block.write_bytes(0, size) };
        }
        Some(block)
    }

    /// Resizes the span `block` where it lies, if it is this heap's and there is room.
    ///
    /// # Safety
    /// `block` is a live span.
    pub(in crate::thread_cached) unsafe fn resize_span(&self, block: NonNull<u8>, size: usize) -> bool {
        // SAFETY: the caller's promise.
        let segment = unsafe { Mapping::of(block).segment() };
        segment.mapping.owner.get() == self.address()
            && self.claimed(|| self.pages.resize_span(segment, unit_of(block), size.div_ceil(UNIT)))
    }
}
