//! When to ask for huge pages. They fault far less often, but one touched byte makes 2 MiB resident.

use core::cell::Cell;
use core::ops::Range;

use super::segment::{PageSize, Segment, pointer};
use super::units::{SEGMENT, UNIT, UNITS};
use crate::os;

/// Blocks of up to this size lie so close that their users touch nearly every page.
const ALWAYS_DENSE: usize = 4 << 10;
/// A thread that has come this far into a segment of small pages will use more, so one call faults a
/// whole page of blocks in. Further on, it gets huge pages for the rest.
const PREFAULTED_FROM: usize = (512 << 10) / UNIT;
const HUGE_FROM: usize = (4 << 20) / UNIT;
/// After one segment of larger blocks has been filled densely, this many get huge pages without being sampled.
const HUGE_AFTER_A_DENSE_SEGMENT: u8 = 7;

/// What one heap has learnt of its program. All zeroes is a heap that has no segment yet.
pub(super) struct PageSizePolicy {
    has_grown: Cell<bool>,
    /// The address of the heap's newest segment, if that has small pages.
    sample: Cell<usize>,
    huge_segments_left: Cell<u8>,
}

impl PageSizePolicy {
    /// Chooses the page size of the next segment, which a block of `size` bytes needs.
    pub(super) fn page_size_for(&self, size: usize) -> PageSize {
        if !self.has_grown.replace(true) {
            return PageSize::Small;
        } else if size <= ALWAYS_DENSE {
            return PageSize::Huge;
        }
        let sample = self.sample.take();
        if sample != 0 && os::is_densely_used(pointer(sample), SEGMENT) {
            self.huge_segments_left.set(HUGE_AFTER_A_DENSE_SEGMENT);
        }
        let left = self.huge_segments_left.get();
        self.huge_segments_left.set(left.saturating_sub(1));
        if left > 0 { PageSize::Huge } else { PageSize::Small }
    }

    pub(super) fn note_new(&self, segment: &Segment) {
        if segment.page_size.get() != PageSize::Huge {
            self.sample.set(segment.mapping.address());
        }
    }
}

/// Prefaults `units` or asks for huge pages, if either will pay. The units are not resident, and are about to
/// hold blocks of `size` bytes.
pub(super) fn prepare_new_page(segment: &Segment, units: Range<usize>, size: usize) {
    if size > ALWAYS_DENSE || segment.page_size.get() != PageSize::Small || units.start < PREFAULTED_FROM {
        return;
    }
    if units.start <= HUGE_FROM && HUGE_FROM < units.end && segment.free.run_end(units.end) == UNITS {
        os::set_huge_pages(pointer(segment.address_of(HUGE_FROM)), SEGMENT - HUGE_FROM * UNIT, true);
        segment.page_size.set(PageSize::Huge);
    } else {
        os::prefault(pointer(segment.address_of(units.start)), units.len() * UNIT);
    }
}

/// Turns a segment's huge pages off for good. The kernel would otherwise fill the holes again, to make whole
/// huge pages of what is left.
pub(super) fn before_a_purge(segment: &Segment) {
    if segment.page_size.replace(PageSize::SmallForGood) == PageSize::Huge {
        os::set_huge_pages(pointer(segment.mapping.address()), SEGMENT, false);
        // A huge page has made units resident that were never used.
        segment.stale.copy_from(&segment.free);
    }
}
