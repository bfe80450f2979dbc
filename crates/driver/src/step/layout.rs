//! A heap's blocks in one form for every design, and what an operation changed in them.

use heapquake_alloc::Block;

use super::design::Design;
use super::heaps::SlabMap;

/// What one request got. The order of the fields sorts them as the heap's blocks lie, where the
/// ledger's empty blocks share a pointer with the next.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Allocation {
    pub(super) pointer: usize,
    pub(super) asked: usize,
    /// The step that made it, which tells it from a later one in the same place.
    pub(super) step: usize,
    pub(super) name: u32,
    pub(super) thread: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Content {
    Used(Allocation),
    Free,
    /// This many free slots in a row, in one slab.
    FreeSlots(usize),
    /// The bytes of a slab's block that belong to no slot.
    Overhead,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Row {
    pub(super) offset: usize,
    /// The whole block, whether it is used or free.
    pub(super) size: usize,
    /// The bytes before the payload, with any padding for alignment.
    pub(super) header: usize,
    pub(super) content: Content,
    pub(super) is_in_a_slab: bool,
}

impl Row {
    pub(super) fn end(&self) -> usize {
        self.offset + self.size
    }
}

#[derive(Default)]
pub(super) struct Layout {
    /// In address order.
    pub(super) rows: Vec<Row>,
    pub(super) slabs: Vec<SlabMap>,
}

/// The sums of a layout's sizes.
#[derive(Default)]
pub(super) struct Totals {
    pub(super) used: usize,
    pub(super) free: usize,
    pub(super) largest_free: usize,
    pub(super) free_slots: usize,
    pub(super) overhead: usize,
}

/// The rows that differ between two layouts, by their places, in rising order.
#[derive(Default)]
pub(super) struct Change {
    /// Places in the earlier layout.
    pub(super) removed: Vec<usize>,
    /// Places in the later layout.
    pub(super) added: Vec<usize>,
}

impl Layout {
    /// `live` has an allocation for each used block, in the same order.
    pub(super) fn new(
        design: Design,
        blocks: &[Block],
        slabs: Vec<SlabMap>,
        mut live: impl Iterator<Item = Allocation>,
    ) -> Self {
        let mut rows: Vec<Row> = Vec::with_capacity(blocks.len());
        let mut coming_slabs = slabs.iter().peekable();
        let mut slots_left = 0;
        for block in blocks {
            let end = rows.last().map_or(0, Row::end);
            if !slabs.is_empty() && block.offset > end {
                let size = block.offset - end;
                rows.push(Row { offset: end, size, header: 0, content: Content::Overhead, is_in_a_slab: false });
            }
            let starts_a_slab = coming_slabs.next_if(|slab| slab.offset == block.offset);
            slots_left = starts_a_slab.map_or(slots_left, |slab| slab.occupied.len());
            let is_in_a_slab = slots_left > 0;
            slots_left = slots_left.saturating_sub(1);

            if block.free
                && is_in_a_slab
                && starts_a_slab.is_none()
                && let Some(Row { content: Content::FreeSlots(count), size, .. }) = rows.last_mut()
            {
                *count += 1;
                *size += block.extent;
                continue;
            }
            let allocation = if block.free { None } else { live.next() };
            let (content, header) = match allocation {
                Some(allocation) => (Content::Used(allocation), allocation.pointer.saturating_sub(block.offset)),
                None if is_in_a_slab => (Content::FreeSlots(1), 0),
                None => (Content::Free, design.free_header()),
            };
            let header = header.min(block.extent);
            rows.push(Row { offset: block.offset, size: block.extent, header, content, is_in_a_slab });
        }
        Self { rows, slabs }
    }

    /// The place of the row that `offset` lies in.
    pub(super) fn place_at(&self, offset: usize) -> Option<usize> {
        let place = self.rows.partition_point(|row| row.offset <= offset).checked_sub(1)?;
        (offset < self.rows[place].end()).then_some(place)
    }

    pub(super) fn row_of(&self, block: Allocation) -> Option<&Row> {
        self.rows.iter().find(|row| row.content == Content::Used(block))
    }

    /// Where the last block ends.
    pub(super) fn end(&self) -> usize {
        self.rows.last().map_or(0, Row::end)
    }

    pub(super) fn totals(&self) -> Totals {
        let mut totals = Totals::default();
        for row in &self.rows {
            match row.content {
                Content::Used(_) => totals.used += row.size,
                Content::FreeSlots(_) => totals.free_slots += row.size,
                Content::Overhead => totals.overhead += row.size,
                Content::Free => {
                    totals.free += row.size;
                    totals.largest_free = totals.largest_free.max(row.size);
                }
            }
        }
        totals
    }

    pub(super) fn change_from(&self, before: &Self) -> Change {
        let mut change = Change::default();
        let (mut old_place, mut new_place) = (0, 0);
        while let (Some(old), Some(new)) = (before.rows.get(old_place), self.rows.get(new_place)) {
            if old == new {
                old_place += 1;
                new_place += 1;
            } else if (old.offset, old.size) <= (new.offset, new.size) {
                change.removed.push(old_place);
                old_place += 1;
            } else {
                change.added.push(new_place);
                new_place += 1;
            }
        }
        change.removed.extend(old_place..before.rows.len());
        change.added.extend(new_place..self.rows.len());
        change
    }
}
