//! One heap's segments, cut into pages of equal blocks and spans of one block.

use core::cell::Cell;
use core::ops::Range;
use core::ptr::NonNull;

use super::list::List;
use super::pool::{PURGE_STEP, SMALL_PAGES};
use super::segment::{CLASSES, FIRST_UNIT, Mapping, Page, SHAPES, SPAN, Segment, UNIT, pointer, unit_of};
use super::units::UNITS;
use crate::error::abort_corrupt;
use crate::os;

const RANKS: usize = UNITS.ilog2() as usize;
/// A thread that has come this far into its small pages will use more, so one call faults a whole page of blocks in.
const PREFAULTED: Range<usize> = 512 << 10..SMALL_PAGES;

/// All zeroes is a heap with no memory.
pub(super) struct Pages {
    /// The pages of each class that have a free block.
    pub(super) with_room: [List<Page>; CLASSES],
    /// The segments with a free unit, by the logarithm of their `longest`.
    by_room: [List<Segment>; RANKS],
    /// One empty segment is kept, so that a block that comes and goes does not reach the pool.
    kept_empty: Cell<Option<&'static Segment>>,
}

/// A segment that has become empty, and is in no list any more.
#[must_use]
pub(super) struct Emptied(pub(super) usize);

impl Pages {
    fn rank(&self, longest: usize) -> Option<&List<Segment>> {
        longest.checked_ilog2().map(|rank| &self.by_room[rank as usize])
    }

    #[inline]
    fn set_longest(&self, segment: &'static Segment, longest: usize) {
        let before = segment.longest.replace(longest);
        // The ranks differ exactly when the highest bits do.
        if before ^ longest > before & longest {
            self.rank(before).inspect(|list| list.remove(segment));
            self.rank(longest).inspect(|list| list.push(segment));
        }
    }

    pub(super) fn add(&self, empty: &'static Segment) {
        self.set_longest(empty, UNITS - FIRST_UNIT);
    }

    /// The lowest run of `count` free units, in the fullest segment that has one.
    fn find(&self, count: usize) -> Option<(&'static Segment, usize)> {
        /// Segments of the request's own rank may all be just too full, so not all are tried.
        const TRIES: usize = 8;
        for (rank, list) in self.by_room.iter().enumerate().skip(count.ilog2() as usize) {
            let tries = if count > 1 << rank { TRIES } else { usize::MAX };
            for segment in list.iter().take(tries).filter(|segment| segment.longest.get() >= count) {
                let mut longest = 0;
                match segment.free.runs().inspect(|run| longest = longest.max(run.len())).find(|run| run.len() >= count)
                {
                    Some(run) => return Some((segment, run.start)),
                    None => self.set_longest(segment, longest),
                }
            }
        }
        None
    }

    /// Returns whether they read as zero.
    #[inline]
    fn claim(segment: &Segment, units: Range<usize>) -> bool {
        let zero = !segment.dirty.has_any(units.clone());
        [&segment.free, &segment.dirty, &segment.stale].into_iter().for_each(|set| set.remove(units.clone()));
        zero
    }

    #[inline]
    fn release(&self, segment: &'static Segment, units: Range<usize>) -> Option<Emptied> {
        if segment.free.has_any(units.clone()) {
            abort_corrupt();
        }
        segment.free.insert(units.clone());
        segment.dirty.insert(units.clone());
        let run = segment.free.run_end(units.end) - segment.free.run_start(units.start);
        self.set_longest(segment, segment.longest.get().max(run));
        if run < UNITS - FIRST_UNIT {
            return None;
        }
        // The newer one is kept, since it is the warmer.
        let older = self.kept_empty.replace(Some(segment)).filter(|&kept| !core::ptr::eq(kept, segment));
        self.let_go(older)
    }

    fn let_go(&self, kept: Option<&'static Segment>) -> Option<Emptied> {
        let empty = kept.filter(|kept| kept.is_empty())?;
        self.set_longest(empty, 0);
        Some(Emptied(empty.mapping.address()))
    }

    pub(super) fn give_up_empty(&self) -> Option<Emptied> {
        self.let_go(self.kept_empty.take())
    }

    /// A span of `count` units at a multiple of `align` units, and whether it reads as zero.
    pub(super) fn take_span(&self, count: usize, align: usize) -> Option<(NonNull<u8>, bool)> {
        let (segment, start) = self.find(count + align - 1)?;
        let start = (start + align - 1) & !(align - 1);
        segment.classes[start].set(SPAN as u8);
        segment.extents[start].set(count as u16);
        Some((pointer(segment.address_of(start)), Self::claim(segment, start..start + count)))
    }

    /// Makes the span at `unit` of this heap's `segment` `count` units long, if there is room.
    pub(super) fn resize_span(&self, segment: &'static Segment, unit: usize, count: usize) -> bool {
        let (end, new_end) = (unit + usize::from(segment.extents[unit].get()), unit + count);
        if new_end > segment.free.run_end(end) {
            return false;
        } else if new_end >= end {
            Self::claim(segment, end..new_end);
        } else {
            // The span is still there, so the segment is not empty.
            _ = self.release(segment, new_end..end);
        }
        segment.extents[unit].set(count as u16);
        true
    }

    #[cold]
    fn add_page(&self, class: usize) -> Option<&'static Page> {
        let (count, blocks) = (usize::from(SHAPES[class].units), usize::from(SHAPES[class].blocks));
        let (segment, start) = self.find(count)?;
        let is_prefaulted = PREFAULTED.start <= start * UNIT && (start + count) * UNIT <= PREFAULTED.end;
        if Self::claim(segment, start..start + count) && is_prefaulted {
            os::prefault(pointer(segment.address_of(start)), count * UNIT);
        }
        for unit in start..start + count {
            segment.classes[unit].set(class as u8);
            segment.extents[unit].set(start as u16);
        }
        let (page, words) = (&segment.pages[start], blocks.div_ceil(64));
        for (index, word) in page.free[..words].iter().enumerate() {
            word.set(u64::MAX >> (64 * index + 64).saturating_sub(blocks));
        }
        page.summary.set(u16::MAX >> (16 - words));
        self.with_room[class].push(page);
        Some(page)
    }

    /// Fills `slots` from the end with blocks of `class`, or as far as the pages in use go, and
    /// returns how many are left unfilled. A new page is cut only if there is no other.
    #[inline]
    pub(super) fn take_blocks(&self, class: usize, slots: &[Cell<*mut u8>]) -> usize {
        let (size, list) = (SHAPES[class].size as usize, &self.with_room[class]);
        let (mut left, mut next) = (slots.len(), list.first().or_else(|| self.add_page(class)));
        while let Some(page) = next.filter(|_| left > 0) {
            let index = page.summary.get().trailing_zeros() as usize % page.free.len();
            let (start, mut bits, before) = (page.address() + index * 64 * size, page.free[index].get(), left);
            while bits != 0 && left > 0 {
                left -= 1;
                slots[left].set(pointer(start + bits.trailing_zeros() as usize * size).as_ptr());
                bits &= bits - 1;
            }
            page.free[index].set(bits);
            page.taken.update(|taken| taken + (before - left) as u16);
            page.summary.update(|summary| summary & !(u16::from(bits == 0) << index));
            if page.summary.get() == 0 {
                list.remove(page);
                next = list.first();
            }
        }
        left
    }

    /// # Safety
    /// `block` is a small block or a span of this heap, which nothing else has any more.
    #[inline]
    pub(super) unsafe fn give(&self, block: NonNull<u8>) -> Option<Emptied> {
        // SAFETY: the caller's promise.
        let (segment, unit) = (unsafe { Mapping::of(block).segment() }, unit_of(block));
        let (class, extent) = (usize::from(segment.classes[unit].get()), usize::from(segment.extents[unit].get()));
        let Some(shape) = SHAPES.get(class) else { return self.release(segment, unit..unit + extent) };
        let page = &segment.pages[extent % UNITS];
        let number =
            (((block.addr().get() - segment.address_of(extent)) as u64 * u64::from(shape.reciprocal)) >> 32) as usize;
        let (index, bit) = (number / 64 % page.free.len(), 1 << (number % 64));
        let bits = page.free[index].get();
        if bits & bit != 0 {
            abort_corrupt();
        }
        page.free[index].set(bits | bit);
        if page.summary.replace(page.summary.get() | 1 << index) == 0 {
            self.with_room[class].push(page);
        }
        page.taken.update(|taken| taken - 1);
        if page.taken.get() == 0 { self.retire(segment, extent, class) } else { None }
    }

    #[cold]
    fn retire(&self, segment: &'static Segment, unit: usize, class: usize) -> Option<Emptied> {
        self.with_room[class].remove(&segment.pages[unit]);
        self.release(segment, unit..unit + usize::from(SHAPES[class].units))
    }

    /// Gives some stale units back to the system, and returns whether there are more. Once there
    /// are none, those that are dirty now will be stale next time.
    pub(super) fn purge(&self) -> bool {
        let segments = || self.by_room.iter().flat_map(List::iter);
        let mut bytes = 0;
        for segment in segments() {
            while let Some(run) = segment.stale.runs().next() {
                // SAFETY: stale units are free.
                if unsafe { os::discard(pointer(segment.address_of(run.start)), run.len() * UNIT) } {
                    segment.dirty.remove(run.clone());
                }
                bytes += run.len() * UNIT;
                segment.stale.remove(run);
            }
            if bytes >= PURGE_STEP {
                return true;
            }
        }
        segments().for_each(|segment| segment.stale.copy_from(&segment.dirty));
        false
    }
}
