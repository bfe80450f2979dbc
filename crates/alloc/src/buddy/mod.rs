//! The binary buddy allocator.

mod bitmap;
mod geometry;

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

use crate::error::{Corruption, NotAllocated, SetupError, ensure};
use crate::inspect::{Block, Usage};
use crate::region::{Region, Table};
use crate::strategy::Strategy;
use bitmap::{Bitmap, count_ones};
pub use geometry::{Geometry, Split};

/// Serves each request from a block whose size is a power of two, halving larger blocks to make
/// one, and joining the halves again when both are free.
///
/// The bookkeeping, four bits for each smallest block, lies outside the managed bytes: in a mapping
/// of its own beside a mapped region, and otherwise cut from the region's end.
///
/// ```
/// use heapquake_alloc::{Buddy, Geometry, Region};
///
/// let mut heap = Buddy::with_geometry(Region::anonymous(1 << 20)?, Geometry::classic())?;
/// assert_eq!(heap.malloc(4000), Some(4));
/// assert_eq!(heap.malloc(2000), Some(4100));
/// heap.free(4)?;
/// assert!(heap.free(4).is_err());
/// assert_eq!(heap.malloc(100), Some(6148));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Buddy<'a> {
    region: Region<'a>,
    geometry: Geometry,
    /// Sizes are kept as their logarithms, called orders. The root's may exceed the region.
    min_order: u32,
    root_order: u32,
    /// The nodes that are free blocks. Nodes are numbered from the smallest blocks up, and by
    /// address within a size, so the next member is "the lowest of the smallest size".
    free: Bitmap<'a>,
    /// A bit for each node that is a live block. A node above free or live ones is split.
    live: Table<'a, u64>,
    used: usize,
    blocks: usize,
}

impl<'a> Buddy<'a> {
    /// A heap over `region`, in the default geometry.
    pub fn new(region: Region<'a>) -> Result<Self, SetupError> {
        Self::with_geometry(region, Geometry::default())
    }

    /// A heap over `region`, which need not be a power of two in size.
    pub fn with_geometry(mut region: Region<'a>, geometry: Geometry) -> Result<Self, SetupError> {
        if !geometry.min_block.is_power_of_two() {
            return Err(SetupError::BadOption("min-block must be a power of two"));
        }
        region.align_start(geometry.min_block.clamp(16, 4096));
        if region.len() < geometry.min_block || region.len() <= geometry.header {
            return Err(SetupError::TooSmall);
        }
        let leaves = (region.len() / geometry.min_block).next_power_of_two();
        let free = Bitmap::new(&mut region, 2 * leaves)?;
        let live = region.take_table((2 * leaves).div_ceil(64))?;
        let min_order = geometry.min_block.ilog2();
        let root_order = min_order + leaves.ilog2();
        let mut heap = Self { region, geometry, min_order, root_order, free, live, used: 0, blocks: 0 };
        let (mut start, capacity) = (0, heap.capacity());
        while start < capacity {
            let order = (capacity - start).ilog2();
            heap.free.insert(heap.node(start, order));
            start += 1 << order;
        }
        if capacity == 0 { Err(SetupError::TooSmall) } else { Ok(heap) }
    }

    /// Allocates `size` bytes, and returns their offset: the block's start plus the header.
    pub fn malloc(&mut self, size: usize) -> Option<usize> {
        let order = self.order_for(Layout::from_size_align(size, 1).ok()?)?;
        Some(self.take(order)? + self.geometry.header)
    }

    /// Frees what [`malloc`](Self::malloc) returned. Any other offset changes nothing.
    pub fn free(&mut self, offset: usize) -> Result<(), NotAllocated> {
        let start = offset.checked_sub(self.geometry.header).filter(|&start| start < self.capacity());
        let start = start.ok_or(NotAllocated(offset))?;
        let mut orders = self.min_order..=self.root_order.min(start.trailing_zeros());
        let order = orders.find(|&order| self.is_live(self.node(start, order)));
        self.give(start, order.ok_or(NotAllocated(offset))?);
        Ok(())
    }

    #[inline]
    pub(crate) fn region(&self) -> &Region<'a> {
        &self.region
    }

    fn capacity(&self) -> usize {
        self.region.len() >> self.min_order << self.min_order
    }

    #[inline]
    fn node_count(&self) -> usize {
        2 << (self.root_order - self.min_order)
    }

    /// The node of `order` that covers `offset`. Its buddy is the same number with bit 0 flipped.
    #[inline]
    fn node(&self, offset: usize, order: u32) -> usize {
        self.node_count() - (2 << (self.root_order - order)) + (offset >> order)
    }

    #[inline]
    fn is_live(&self, node: usize) -> bool {
        self.live[node / 64] >> (node % 64) & 1 != 0
    }

    #[inline]
    fn flip_live(&mut self, start: usize, order: u32) {
        let node = self.node(start, order);
        self.live[node / 64] ^= 1 << (node % 64);
    }

    /// The order of the block that holds the header, the padding and the payload.
    #[inline]
    fn order_for(&self, layout: Layout) -> Option<u32> {
        let (header, mask) = (self.geometry.header, layout.align() - 1);
        let blocks_are_aligned = self.region.start().addr().get() & mask == 0;
        let lead = if blocks_are_aligned { (header + mask) & !mask } else { header + mask };
        let last = lead.checked_add(layout.size().saturating_sub(1))? | mask | (self.geometry.min_block - 1);
        Some(usize::BITS - last.leading_zeros()).filter(|&order| order <= self.root_order)
    }

    /// The start and order of the lowest block of the smallest order from `order` on.
    #[inline]
    fn smallest_free(&self, order: u32) -> Option<(usize, u32)> {
        let node = self.free.next(self.node(0, order))?;
        let order = self.root_order - (self.node_count() - 1 - node).ilog2();
        Some(((node - self.node(0, order)) << order, order))
    }

    /// Takes a block of `order`, and returns its start.
    #[inline]
    fn take(&mut self, order: u32) -> Option<usize> {
        let (mut start, mut found) = self.smallest_free(order)?;
        if self.geometry.split == Split::Lowest && found > order {
            (start, found) = (found..=self.root_order).filter_map(|order| self.smallest_free(order)).min()?;
        }
        self.free.remove(self.node(start, found));
        self.free_upper_halves(start, order..found);
        self.flip_live(start, order);
        self.used += 1 << order;
        self.blocks += 1;
        Some(start)
    }

    #[inline]
    fn free_upper_halves(&mut self, start: usize, orders: Range<u32>) {
        for order in orders {
            self.free.insert(self.node(start, order) + 1);
        }
    }

    /// Frees the block of `order` that covers `offset`, joining buddies as far up as they are free.
    #[inline]
    fn give(&mut self, offset: usize, mut order: u32) {
        self.flip_live(offset, order);
        self.used -= 1 << order;
        self.blocks -= 1;
        // The root's buddy is a number that is never free, which ends the loop.
        while self.free.contains(self.node(offset, order) ^ 1) {
            self.free.remove(self.node(offset, order) ^ 1);
            order += 1;
        }
        self.free.insert(self.node(offset, order));
    }

    fn walk_node(&self, start: usize, order: u32, visit: &mut dyn FnMut(Block)) {
        let node = self.node(start, order);
        if self.free.contains(node) || self.is_live(node) {
            visit(Block::new(start, 1 << order, !self.is_live(node)));
        } else if order > self.min_order && start < self.capacity() {
            self.walk_node(start, order - 1, visit);
            self.walk_node(start + (1 << (order - 1)), order - 1, visit);
        }
    }
}

// SAFETY: live nodes are disjoint parts of the region, and `order_for` leaves room for alignment.
unsafe impl Strategy for Buddy<'_> {
    #[inline]
    fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        let payload = self.take(self.order_for(layout)?)? + self.geometry.header;
        let padding = (self.region.span().start + payload).wrapping_neg() & (layout.align() - 1);
        Some(self.region.pointer(payload + padding))
    }

    #[inline]
    unsafe fn deallocate(&mut self, block: NonNull<u8>, layout: Layout) {
        if let Some(order) = self.order_for(layout) {
            self.give(self.region.offset_of(block), order);
        }
    }

    unsafe fn resize_in_place(&mut self, block: NonNull<u8>, layout: Layout, new_size: usize) -> bool {
        let new_layout = Layout::from_size_align(new_size, layout.align()).ok();
        let (Some(old), Some(new)) = (self.order_for(layout), new_layout.and_then(|new| self.order_for(new))) else {
            return false;
        };
        let start = self.region.offset_of(block) >> old << old;
        let can_grow = |order| start >> order & 1 == 0 && self.free.contains(self.node(start, order) + 1);
        if !(old..new).all(can_grow) {
            return false;
        }
        for order in old..new {
            self.free.remove(self.node(start, order) + 1);
        }
        self.free_upper_halves(start, new..old);
        self.flip_live(start, old);
        self.flip_live(start, new);
        self.used = self.used - (1 << old) + (1 << new);
        true
    }

    fn span(&self) -> Range<usize> {
        self.region.span()
    }

    fn walk(&self, visit: &mut dyn FnMut(Block)) {
        self.walk_node(0, self.root_order, visit);
    }

    fn verify(&self) -> Result<(), Corruption> {
        let (mut walked, mut free_blocks, mut reached) = (Usage::default(), 0, 0);
        let mut verdict = Ok(());
        self.walk(&mut |block| {
            let buddy = self.node(block.offset, block.extent.ilog2()) ^ 1;
            verdict = verdict
                .and(ensure(block.offset == reached, "a part of the heap is neither free nor live", reached))
                .and(ensure(!block.free || !self.free.contains(buddy), "two free buddies are not joined", reached));
            reached = block.offset + block.extent;
            free_blocks += usize::from(block.free);
            walked.count(block);
        });
        verdict?;
        ensure(reached == self.capacity(), "the blocks do not end where the heap does", reached)?;
        ensure(self.free.checked_len() == Some(free_blocks), "a free block lies inside another block", 0)?;
        ensure(count_ones(&self.live) == walked.blocks, "a live block lies inside another block", 0)?;
        ensure(walked == self.usage(), "the counters differ from the blocks", 0)
    }

    fn usage(&self) -> Usage {
        let largest = (self.min_order..=self.root_order).rev().find_map(|order| self.smallest_free(order));
        Usage {
            used: self.used,
            free: self.capacity() - self.used,
            largest_free: largest.map_or(0, |(_, order)| 1 << order),
            blocks: self.blocks,
        }
    }
}

#[cfg(all(test, feature = "std"))]
mod tests {
    use super::*;

    #[test]
    fn the_self_check_finds_each_kind_of_damage() {
        type Damage = fn(&mut Buddy);
        let cases: [(Damage, &str); 6] = [
            (|heap| heap.flip_live(0, 6), "neither free nor live"),
            (|heap| heap.free.remove(heap.node(2048, 11)), "do not end"),
            (|heap| heap.free.insert(heap.node(2048, 4)), "free block lies inside"),
            (|heap| heap.flip_live(16, 4), "live block lies inside"),
            (|heap| heap.blocks += 1, "counters"),
            (
                |heap| {
                    heap.flip_live(0, 6);
                    heap.free.insert(heap.node(0, 6));
                },
                "not joined",
            ),
        ];
        for (damage, problem) in cases {
            let mut heap = Buddy::new(Region::anonymous(4096).unwrap()).unwrap();
            heap.malloc(64).unwrap();
            heap.verify().unwrap();
            damage(&mut heap);
            assert!(heap.verify().unwrap_err().problem.contains(problem), "{problem}");
        }
    }
}
