//! One heap's segments, cut into pages of equal blocks and spans of one block.

use core::cell::Cell;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::list::List;
use super::pool::PURGE_STEP;
use super::segment::{CLASSES, FIRST_UNIT, Mapping, Page, SHAPES, Segment, Use, pointer, unit_of};
use super::units::{UNIT, UNITS};
use super::{misuse, page_size};
use crate::os;

const RANKS: usize = UNITS.ilog2() as usize;

/// All zeroes is a heap with no memory.
pub(super) struct Pages {
    /// The pages of each class that have a free block.
    pub(super) with_room: [List<Page>; CLASSES],
    /// The segments with a free unit, by the logarithm of their `longest`.
    by_room: [List<Segment>; RANKS],
    /// One empty segment is kept, so that a block that comes and goes does not reach the pool.
    kept_empty: Cell<Option<&'static Segment>>,
    /// The bytes of the blocks that are in use, in a cache or on their way back. Any thread may read this count.
    pub(super) taken_bytes: AtomicUsize,
}

/// A segment that has become empty, and is in no list any more.
#[must_use]
pub(super) struct Emptied(pub(super) usize);

impl Pages {
    #[inline]
    fn count_taken(&self, bytes: isize) {
        self.taken_bytes.store(self.taken_bytes.load(Relaxed).wrapping_add_signed(bytes), Relaxed);
    }

    fn rank(&self, longest: usize) -> Option<&List<Segment>> {
        longest.checked_ilog2().map(|rank| &self.by_room[rank as usize])
    }

    #[inline]
    fn set_longest(&self, segment: &'static Segment, longest: usize) {
        let before = segment.longest.replace(longest);
        // The ranks differ exactly when the highest bits do.
        if before ^ longest > before & longest {
            if let Some(list) = self.rank(before) {
                list.remove(segment);
            }
            if let Some(list) = self.rank(longest) {
                list.push(segment);
            }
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

    /// Marks free `units` as in use. Returns whether they read as zero.
    #[inline]
    fn take_units(segment: &Segment, units: Range<usize>) -> bool {
        let zero = !segment.dirty.has_any(units.clone());
        [&segment.free, &segment.dirty, &segment.stale].into_iter().for_each(|set| set.remove(units.clone()));
        zero
    }

    #[inline]
    fn release(&self, segment: &'static Segment, units: Range<usize>) -> Option<Emptied> {
        if segment.free.has_any(units.clone()) {
            misuse::double_free();
        }
        segment.free.insert(units.clone());
        segment.dirty.insert(units.clone());
        let run = segment.free.run_end(units.end) - segment.free.run_start(units.start);
        self.set_longest(segment, segment.longest.get().max(run));
        if run < UNITS - FIRST_UNIT {
            return None;
        }
        // Of two empty segments the newer is kept, since it is likelier to be in the cache.
        let older = self.kept_empty.replace(Some(segment)).filter(|&kept| !core::ptr::eq(kept, segment));
        self.unlist_if_empty(older)
    }

    fn unlist_if_empty(&self, kept: Option<&'static Segment>) -> Option<Emptied> {
        let empty = kept.filter(|kept| kept.is_empty())?;
        self.set_longest(empty, 0);
        Some(Emptied(empty.mapping.address()))
    }

    pub(super) fn give_up_empty(&self) -> Option<Emptied> {
        self.unlist_if_empty(self.kept_empty.take())
    }

    /// A span of `count` units at a multiple of `align` units, and whether it reads as zero.
    pub(super) fn take_span(&self, count: usize, align: usize) -> Option<(NonNull<u8>, bool)> {
        let (segment, start) = self.find(count + align - 1)?;
        let start = (start + align - 1) & !(align - 1);
        segment.uses[start].set(Use::span(count));
        self.count_taken((count * UNIT) as isize);
        Some((pointer(segment.address_of(start)), Self::take_units(segment, start..start + count)))
    }

    /// Makes the span at `unit` of this heap's `segment` `count` units long, if there is room.
    pub(super) fn resize_span(&self, segment: &'static Segment, unit: usize, count: usize) -> bool {
        let (end, new_end) = (unit + segment.uses[unit].get().extent(), unit + count);
        if new_end > segment.free.run_end(end) {
            return false;
        } else if new_end >= end {
            Self::take_units(segment, end..new_end);
        } else {
            // The span is still there, so the segment is not empty.
            _ = self.release(segment, new_end..end);
        }
        segment.uses[unit].set(Use::span(count));
        self.count_taken((new_end * UNIT) as isize - (end * UNIT) as isize);
        true
    }

    #[cold]
    fn add_page(&self, class: usize) -> Option<&'static Page> {
        let (count, blocks) = (usize::from(SHAPES[class].units), usize::from(SHAPES[class].blocks));
        let (segment, start) = self.find(count)?;
        if Self::take_units(segment, start..start + count) {
            page_size::prepare_new_page(segment, start..start + count, SHAPES[class].size as usize);
        }
        for used_for in &segment.uses[start..start + count] {
            used_for.set(Use::page(class, start));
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
        self.count_taken(((slots.len() - left) * size) as isize);
        left
    }

    /// Takes back `first`, and as many of the `others` in a row as share its word of a page's map.
    /// Returns how many it took in all.
    ///
    /// # Safety
    /// The first is a small block or a span of this heap. Nothing else has any of them any more.
    #[inline]
    pub(super) unsafe fn give(
        &self,
        first: NonNull<u8>,
        others: impl Iterator<Item = usize>,
    ) -> (usize, Option<Emptied>) {
        // SAFETY: the caller's promise.
        let segment = unsafe { Mapping::of(first).segment() };
        let used_for = segment.use_at(first);
        let Some(shape) = SHAPES.get(used_for.class()) else { return (1, self.give_span(segment, unit_of(first))) };
        let number_at = |offset: usize| ((offset as u64 * u64::from(shape.reciprocal)) >> 32) as usize;
        let page = &segment.pages[used_for.extent() % UNITS];
        let offset = used_for.offset_of(first) as usize;
        let number = number_at(offset);
        let index = number / 64 % page.free.len();

        let size = shape.size as usize;
        let word_start = first.addr().get() - number % 64 * size;
        let word_bytes = usize::from(shape.blocks).saturating_sub(64 * index).min(64) * size;
        let mut bits = 1u64 << (number % 64);
        let mut count = 1;
        for offset in others.map(|other| other.wrapping_sub(word_start)).take_while(|&offset| offset < word_bytes) {
            bits |= 1 << (number_at(offset) % 64);
            count += 1;
        }
        if page.free[index].get() & bits != 0 || (count > 1 && bits.count_ones() as usize != count) {
            misuse::double_free();
        }
        page.free[index].update(|free| free | bits);
        if page.summary.replace(page.summary.get() | 1 << index) == 0 {
            self.with_room[used_for.class()].push(page);
        }
        self.count_taken(-((count * size) as isize));
        page.taken.update(|taken| taken - count as u16);
        (count, if page.taken.get() == 0 { self.retire(segment, used_for.extent(), used_for.class()) } else { None })
    }

    fn give_span(&self, segment: &'static Segment, unit: usize) -> Option<Emptied> {
        let used_for = segment.uses[unit].replace(Use::NONE);
        if used_for == Use::NONE {
            misuse::double_free();
        }
        self.count_taken(-((used_for.extent() * UNIT) as isize));
        self.release(segment, unit..unit + used_for.extent())
    }

    #[cold]
    fn retire(&self, segment: &'static Segment, unit: usize, class: usize) -> Option<Emptied> {
        self.with_room[class].remove(&segment.pages[unit]);
        let units = unit..unit + usize::from(SHAPES[class].units);
        segment.uses[units.clone()].iter().for_each(|used_for| used_for.set(Use::NONE));
        self.release(segment, units)
    }

    fn segments_with_room(&self) -> impl Iterator<Item = &'static Segment> {
        self.by_room.iter().flat_map(List::iter)
    }

    /// Makes every dirty unit stale, and returns whether there are any.
    pub(super) fn age(&self) -> bool {
        let mut has_any = false;
        for segment in self.segments_with_room() {
            segment.stale.copy_from(&segment.dirty);
            has_any |= segment.stale.has_any(0..UNITS);
        }
        has_any
    }

    /// Gives some stale units back to the system, and returns whether there are more.
    pub(super) fn purge(&self) -> bool {
        /// A system call takes about as long as giving back so many bytes does.
        const COST_OF_A_CALL: usize = 64 << 10;
        let mut work = 0;
        for segment in self.segments_with_room() {
            while let Some(run) = segment.stale.runs().next() {
                if work >= PURGE_STEP {
                    return true;
                }
                page_size::before_a_purge(segment);
                // SAFETY: stale units are free.
                if unsafe { os::discard(pointer(segment.address_of(run.start)), run.len() * UNIT) } {
                    segment.dirty.remove(run.clone());
                }
                work += run.len() * UNIT + COST_OF_A_CALL;
                segment.stale.remove(run);
            }
        }
        false
    }
}
