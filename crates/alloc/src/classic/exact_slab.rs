//! One cache of slabs for each distinct size.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;
use std::collections::{BTreeMap, BTreeSet};
use std::vec::Vec;

use crate::buddy::{Buddy, Geometry};
use crate::error::{Corruption, NotAllocated, SetupError, ensure};
use crate::inspect::Block;
use crate::region::Region;
use crate::strategy::Strategy;

/// Serves each size from slabs of equal objects, which it gets from a [`Buddy`] heap and gives back
/// as soon as they are empty. It promises an alignment of 1.
///
/// ```
/// use heapquake_alloc::{Region, classic::ExactSlab};
///
/// let mut heap = ExactSlab::new(Region::anonymous(1 << 20)?)?;
/// assert_eq!([100, 100, 20].map(|size| heap.malloc(size)), [Some(8), Some(112), Some(8200)]);
/// heap.free(8200)?;
/// assert_eq!(heap.descriptors().count(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct ExactSlab<'a> {
    buddy: Buddy<'a>,
    header: usize,
    objects: usize,
    /// Every slab, by its offset. None is empty.
    slabs: BTreeMap<usize, SlabDescriptor>,
    /// The slabs with a free slot, as (size, offset).
    with_room: BTreeSet<(usize, usize)>,
}

/// A row in the table of an [`ExactSlab`] heap.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SlabDescriptor {
    /// What the buddy heap returned for it.
    pub offset: usize,
    /// The size of its objects, without their headers.
    pub size: usize,
    /// How many of them are in use.
    pub count: usize,
    /// Which ones.
    pub occupied: Vec<bool>,
}

impl<'a> ExactSlab<'a> {
    /// A heap with 64 objects in a slab, over the classic buddy heap.
    pub fn new(region: Region<'a>) -> Result<Self, SetupError> {
        Self::with_geometry(region, Geometry::classic(), 64)
    }

    /// A heap with `objects` in a slab. Each object has a header as large as the buddy heap's.
    pub fn with_geometry(region: Region<'a>, geometry: Geometry, objects: usize) -> Result<Self, SetupError> {
        if objects == 0 {
            return Err(SetupError::BadOption("a slab needs at least one object"));
        }
        let buddy = Buddy::with_geometry(region, geometry)?;
        Ok(Self { buddy, header: geometry.header, objects, slabs: BTreeMap::new(), with_room: BTreeSet::new() })
    }

    /// Takes the lowest free slot of the lowest slab of this size, and returns its payload's offset.
    pub fn malloc(&mut self, size: usize) -> Option<usize> {
        let lowest = self.with_room.range((size, 0)..=(size, usize::MAX)).next().map(|&(_, offset)| offset);
        let offset = lowest.or_else(|| self.add_slab(size))?;
        let slab = self.slabs.get_mut(&offset)?;
        let slot = slab.occupied.iter().position(|&occupied| !occupied)?;
        slab.occupied[slot] = true;
        slab.count += 1;
        if slab.count == self.objects {
            self.with_room.remove(&(size, offset));
        }
        Some(offset + slot * stride(size, self.header) + self.header)
    }

    /// Frees the object whose payload is at `offset`.
    pub fn free(&mut self, offset: usize) -> Result<(), NotAllocated> {
        let start = offset.checked_sub(self.header).ok_or(NotAllocated(offset))?;
        let (_, slab) = self.slabs.range_mut(..=start).next_back().ok_or(NotAllocated(offset))?;
        let (inside, stride) = (start - slab.offset, stride(slab.size, self.header));
        let slot = slab.occupied.get_mut(inside / stride).filter(|occupied| **occupied && inside % stride == 0);
        *slot.ok_or(NotAllocated(offset))? = false;
        slab.count -= 1;

        let (size, slab_offset) = (slab.size, slab.offset);
        if slab.count > 0 {
            self.with_room.insert((size, slab_offset));
            return Ok(());
        }
        self.with_room.remove(&(size, slab_offset));
        self.slabs.remove(&slab_offset);
        self.buddy.free(slab_offset)
    }

    /// The table of slabs, in address order.
    pub fn descriptors(&self) -> impl Iterator<Item = &SlabDescriptor> {
        self.slabs.values()
    }

    fn add_slab(&mut self, size: usize) -> Option<usize> {
        let offset = self.buddy.malloc(stride(size, self.header).checked_mul(self.objects)?)?;
        self.slabs.insert(offset, SlabDescriptor { offset, size, count: 0, occupied: std::vec![false; self.objects] });
        self.with_room.insert((size, offset));
        Some(offset)
    }
}

/// From one object to the next. Even empty objects have offsets of their own.
fn stride(size: usize, header: usize) -> usize {
    size.saturating_add(header).max(1)
}

// SAFETY: slabs are live buddy blocks, and a slot is handed out only while it is not occupied.
unsafe impl Strategy for ExactSlab<'_> {
    fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        if layout.align() > 1 {
            return None;
        }
        self.malloc(layout.size().max(1)).map(|offset| self.buddy.region().pointer(offset))
    }

    unsafe fn deallocate(&mut self, block: NonNull<u8>, _: Layout) {
        _ = self.free(self.buddy.region().offset_of(block));
    }

    fn span(&self) -> Range<usize> {
        self.buddy.span()
    }

    fn walk(&self, visit: &mut dyn FnMut(Block)) {
        self.buddy.walk(&mut |block| {
            let Some(slab) = self.slabs.get(&(block.offset + self.header)).filter(|_| !block.free) else {
                return visit(block);
            };
            let stride = stride(slab.size, self.header);
            for (slot, &occupied) in slab.occupied.iter().enumerate() {
                visit(Block { size: slab.size, ..Block::new(slab.offset + slot * stride, stride, !occupied) });
            }
        });
    }

    fn verify(&self) -> Result<(), Corruption> {
        self.buddy.verify()?;
        let mut starts = Vec::new();
        self.buddy.walk(&mut |block| starts.extend((!block.free).then_some(block.offset + self.header)));
        ensure(starts.iter().eq(self.slabs.keys()), "the slabs are not the buddy heap's live blocks", 0)?;
        for slab in self.descriptors() {
            let count = slab.occupied.iter().filter(|&&occupied| occupied).count();
            ensure(count == slab.count && count > 0, "a slab's count differs from its map", slab.offset)?;
        }
        let with_room =
            self.descriptors().filter(|slab| slab.count < self.objects).map(|slab| (slab.size, slab.offset));
        ensure(with_room.collect::<BTreeSet<_>>() == self.with_room, "the list of slabs with room is wrong", 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_self_check_finds_each_kind_of_damage() {
        type Damage = fn(&mut ExactSlab);
        let cases: [(Damage, &str); 3] = [
            (|heap| _ = heap.buddy.malloc(1), "not the buddy heap's"),
            (|heap| heap.slabs.values_mut().for_each(|slab| slab.count += 1), "count differs"),
            (|heap| heap.with_room.clear(), "with room"),
        ];
        for (damage, problem) in cases {
            let mut heap = ExactSlab::new(Region::anonymous(1 << 16).unwrap()).unwrap();
            heap.malloc(10).unwrap();
            damage(&mut heap);
            assert!(heap.verify().unwrap_err().problem.contains(problem), "{problem}");
        }
    }
}
