//! Walking and verifying the whole heap, while no thread uses it.

use core::alloc::{GlobalAlloc, Layout};
use core::ops::Range;

use super::allocator::ThreadCached;
use super::segment::{FIRST_UNIT, Mapping, NOBODY, Page, SHAPES, SPAN, Segment, Shape, Use};
use super::thread::{Local, POOL};
use super::units::{UNIT, UNITS};
use crate::error::{Corruption, ensure};
use crate::inspect::{Block, Heap};

impl ThreadCached {
    /// The heap as something to walk and verify. A block's offset is its address.
    ///
    /// # Safety
    /// Inspecting takes over every thread's cache. So while `walk`, `verify` or `usage` runs, no
    /// other thread may use this heap or exit, and all that they did with it must have happened
    /// before. A walk's visitor must not use this heap either.
    pub unsafe fn inspect(self) -> impl Heap {
        Inspected
    }
}

/// Only `ThreadCached::inspect` makes one, and its caller lends it every thread's heap.
struct Inspected;

fn heaps() -> impl Iterator<Item = &'static Local> {
    Local::all(&POOL)
}

/// The mappings in use, by address, once every free block is back in its page.
fn settled_mappings() -> impl Iterator<Item = &'static Mapping> {
    // The first round sends blocks to their owners, and the second takes them in.
    heaps().chain(heaps()).for_each(Local::settle);
    let above = |floor: usize| {
        POOL.with(|lists| {
            lists.in_use.iter().filter(|mapping| mapping.address() > floor).min_by_key(|mapping| mapping.address())
        })
    };
    core::iter::successors(above(0), move |mapping| above(mapping.address()))
}

fn free_bits(page: &Page, shape: &Shape) -> impl Iterator<Item = bool> {
    (0..usize::from(shape.blocks)).map(|number| page.free[number / 64].get() >> (number % 64) & 1 != 0)
}

/// Returns whether the page has room.
fn verify_page(segment: &Segment, units: Range<usize>, class: usize) -> Result<bool, Corruption> {
    let (page, shape, address) = (&segment.pages[units.start], &SHAPES[class], segment.address_of(units.start));
    let marked = |unit: usize| segment.uses[unit].get() == Use::page(class, units.start);
    ensure(units.clone().all(marked), "a page's units disagree", address)?;
    let taken = free_bits(page, shape).filter(|&free| !free).count();
    ensure(taken > 0 && taken == page.taken.get().into(), "a page's count differs from its map", address)?;
    let words = &page.free[..usize::from(shape.blocks).div_ceil(64)];
    let summary = words.iter().rev().fold(0, |summary, word| summary << 1 | u16::from(word.get() != 0));
    ensure(summary == page.summary.get(), "a page's summary differs from its map", address)?;
    Ok(summary != 0)
}

/// Visits a segment's blocks, and returns how many of its pages have room.
fn walk_segment(segment: &Segment, visit: &mut dyn FnMut(Block)) -> Result<usize, Corruption> {
    let (mut unit, mut with_room) = (FIRST_UNIT, 0);
    while unit < UNITS {
        let (address, class, free_end) =
            (segment.address_of(unit), segment.uses[unit].get().class(), segment.free.run_end(unit));
        if free_end > unit {
            ensure(free_end - unit <= segment.longest.get(), "a segment has more room than it says", address)?;
            visit(Block::new(address, (free_end - unit) * UNIT, true));
            unit = free_end;
            continue;
        }
        let units =
            unit..unit + SHAPES.get(class).map_or(segment.uses[unit].get().extent(), |shape| shape.units.into());
        ensure(
            class <= SPAN && !units.is_empty() && units.end <= UNITS,
            "a unit in use has an impossible size",
            address,
        )?;
        let claimed = ![&segment.free, &segment.dirty, &segment.stale].iter().any(|set| set.has_any(units.clone()));
        ensure(claimed, "a unit is both in use and free", address)?;
        if let Some(shape) = SHAPES.get(class) {
            with_room += usize::from(verify_page(segment, units.clone(), class)?);
            let starts = (address..).step_by(shape.size as usize);
            starts
                .zip(free_bits(&segment.pages[unit], shape))
                .for_each(|(start, free)| visit(Block::new(start, shape.size as usize, free)));
        } else {
            visit(Block::new(address, units.len() * UNIT, false));
        }
        unit = units.end;
    }
    Ok(with_room)
}

fn walk_checked(visit: &mut dyn FnMut(Block)) -> Result<(), Corruption> {
    let mut with_room = 0;
    for mapping in settled_mappings() {
        if mapping.owner.get() == NOBODY {
            visit(Block::new(mapping.address(), mapping.len.get(), false));
        } else {
            let owned = heaps().any(|heap| core::ptr::from_ref(heap).addr() == mapping.owner.get());
            ensure(owned, "a segment's owner is no heap", mapping.address())?;
            // SAFETY: only a segment has an owner.
            with_room += walk_segment(unsafe { mapping.segment() }, visit)?;
        }
    }
    let listed = heaps().flat_map(|heap| &heap.pages.with_room).flat_map(|list| list.iter()).take(with_room + 1);
    let listed = listed.map(|page| if page.summary.get() != 0 { 1 } else { with_room + 1 }).sum::<usize>();
    ensure(listed == with_room, "the lists do not hold exactly the pages with room", 0)
}

impl Heap for Inspected {
    fn span(&self) -> Range<usize> {
        0..usize::MAX
    }

    fn walk(&self, visit: &mut dyn FnMut(Block)) {
        _ = walk_checked(visit);
    }

    fn verify(&self) -> Result<(), Corruption> {
        walk_checked(&mut |_| ())
    }
}

// SAFETY: every call goes to the heap.
unsafe impl GlobalAlloc for Inspected {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { ThreadCached.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { ThreadCached.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { ThreadCached.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { ThreadCached.realloc(block, layout, new_size) }
    }
}

#[cfg(test)]
mod tests {
    use core::ptr::NonNull;

    use super::super::segment::unit_of;
    use super::*;

    /// The only test of this program that uses the process's own heap.
    #[test]
    fn the_self_check_finds_each_kind_of_damage() {
        let [block, span] = [3000, 100_000].map(|size| NonNull::new(ThreadCached.malloc(size)).unwrap());
        Inspected.verify().unwrap();
        assert_eq!(Inspected.usage().blocks, 2);
        // SAFETY: the block is small and live.
        let segment = unsafe { Mapping::of(block).segment() };
        let page = &segment.pages[unit_of(block)];
        macro_rules! assert_finds {
            ($cell:expr, $wrong:expr, $problem:literal) => {
                let right = $cell.replace($wrong);
                assert!(Inspected.verify().unwrap_err().problem.contains($problem), $problem);
                $cell.set(right);
            };
        }
        assert_finds!(page.taken, 9, "count differs");
        assert_finds!(page.summary, 2, "summary differs");
        assert_finds!(segment.uses[unit_of(block) + 1], Use::NONE, "units disagree");
        assert_finds!(segment.uses[unit_of(span)], Use::span(0), "impossible size");
        assert_finds!(segment.uses[unit_of(span)], Use::span(20), "both in use and free");
        assert_finds!(segment.longest, 1, "more room");
        assert_finds!(segment.mapping.owner, 8, "no heap");
        heaps().flat_map(|heap| &heap.pages.with_room).for_each(|list| _ = list.pop());
        assert!(Inspected.verify().unwrap_err().problem.contains("pages with room"));
    }
}
