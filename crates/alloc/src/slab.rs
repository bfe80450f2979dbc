//! Size classes over the buddy allocator.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

use crate::buddy::{Buddy, Geometry};
use crate::error::{Corruption, SetupError, ensure};
use crate::inspect::Block;
use crate::region::{Region, Table, Zeroed};
use crate::size_class::{class_of, size_of_class};
use crate::strategy::Strategy;

const PAGE: usize = 4096;
const LARGEST_OBJECT: usize = 8192;
const CLASSES: usize = class_of(LARGEST_OBJECT) + 1;
const NO_SLAB: u32 = u32::MAX;

/// The slabs of one class.
#[derive(Clone, Copy)]
struct Shape {
    object: usize,
    /// A power of two, so that a slab is found from an object's offset by a mask.
    bytes: usize,
    objects: usize,
    /// Turns the division of an offset by `object` into a multiplication.
    reciprocal: u64,
}

static SHAPES: [Shape; CLASSES] = {
    let mut shapes = [Shape { object: 0, bytes: 0, objects: 0, reciprocal: 0 }; CLASSES];
    let mut class = 0;
    while class < CLASSES {
        let object = size_of_class(class);
        let bytes = if object * 8 <= PAGE { PAGE } else { (object * 8).next_power_of_two() };
        let reciprocal = (1u64 << 32).div_ceil(object as u64);
        shapes[class] = Shape { object, bytes, objects: bytes / object, reciprocal };
        class += 1;
    }
    shapes
};

/// Describes the slab that starts on a page. `live` is zero where none does.
#[derive(Clone, Copy)]
struct Descriptor {
    occupied: [u64; 4],
    /// Neighbours in the list of this class's slabs that have room.
    next: u32,
    previous: u32,
    live: u16,
    class: u16,
}

// SAFETY: it holds only integers.
unsafe impl Zeroed for Descriptor {}

/// Packs requests up to 8 KiB into slabs of equal objects, four sizes to each doubling, with no
/// headers. Larger requests go to the [`Buddy`] heap that the slabs come from, as does an empty slab.
///
/// Bookkeeping takes 48 bytes for each 4 KiB, and lies where [`Buddy`]'s does.
pub struct Slab<'a> {
    buddy: Buddy<'a>,
    pages: Table<'a, Descriptor>,
    /// The first slab with room in each class, as a page number.
    with_room: [u32; CLASSES],
}

#[inline]
fn class_for(layout: Layout) -> Option<usize> {
    let size = (layout.size().max(1) + layout.align() - 1) & !(layout.align() - 1);
    (size <= LARGEST_OBJECT && layout.align() <= PAGE).then(|| class_of(size))
}

fn slab_layout(class: usize) -> Option<Layout> {
    Layout::from_size_align(SHAPES[class].bytes, 1).ok()
}

impl<'a> Slab<'a> {
    /// A heap over `region`.
    pub fn new(mut region: Region<'a>) -> Result<Self, SetupError> {
        let pages = region.len() / PAGE;
        if pages >= NO_SLAB as usize {
            return Err(SetupError::TooLarge(u64::from(NO_SLAB - 1) * PAGE as u64));
        }
        let pages = region.take_table(pages)?;
        let buddy = Buddy::with_geometry(region, Geometry::default().min_block(PAGE))?;
        Ok(Self { buddy, pages, with_room: [NO_SLAB; CLASSES] })
    }

    /// Visits each slab in address order: its offset, its objects' size, and which of them are live.
    #[doc(hidden)]
    pub fn walk_slabs(&self, mut visit: impl FnMut(usize, usize, &mut dyn Iterator<Item = bool>)) {
        self.buddy.walk(&mut |block| {
            if let Some((slab, shape)) = self.slab_at(block) {
                visit(block.offset, shape.object, &mut (0..shape.objects).map(|object| slab.holds(object)));
            }
        });
    }

    fn slab_at(&self, block: Block) -> Option<(&Descriptor, &Shape)> {
        let slab = self.pages.get(block.offset / PAGE).filter(|slab| slab.live > 0)?;
        Some((slab, SHAPES.get(usize::from(slab.class))?))
    }

    fn link(&mut self, class: usize, page: u32) {
        let next = core::mem::replace(&mut self.with_room[class], page);
        let slab = &mut self.pages[page as usize];
        (slab.next, slab.previous) = (next, NO_SLAB);
        if let Some(next) = self.pages.get_mut(next as usize) {
            next.previous = page;
        }
    }

    fn unlink(&mut self, class: usize, page: u32) {
        let Descriptor { next, previous, .. } = self.pages[page as usize];
        match self.pages.get_mut(previous as usize) {
            Some(previous) => previous.next = next,
            None => self.with_room[class] = next,
        }
        if let Some(next) = self.pages.get_mut(next as usize) {
            next.previous = previous;
        }
    }

    #[inline]
    fn take_object(&mut self, class: usize) -> Option<NonNull<u8>> {
        if self.with_room[class] == NO_SLAB {
            let start = self.buddy.allocate(slab_layout(class)?)?;
            let page = self.buddy.region().offset_of(start) / PAGE;
            self.pages[page].class = class as u16;
            self.link(class, page as u32);
        }
        let (page, shape) = (self.with_room[class], &SHAPES[class]);
        let slab = &mut self.pages[page as usize];
        let word = slab.occupied.iter().position(|&word| word != u64::MAX)?;
        let bit = slab.occupied[word].trailing_ones() as usize;
        slab.occupied[word] |= 1 << bit;
        slab.live += 1;
        if usize::from(slab.live) == shape.objects {
            self.unlink(class, page);
        }
        Some(self.buddy.region().pointer(page as usize * PAGE + (word * 64 + bit) * shape.object))
    }

    /// The class and first page of the slab that holds `block`, unless it is a buddy block.
    #[inline]
    fn slab_of(&self, block: NonNull<u8>, layout: Layout) -> Option<(usize, usize)> {
        let class = class_for(layout)?;
        let page = (self.buddy.region().offset_of(block) & !(SHAPES[class].bytes - 1)) / PAGE;
        let slab = &self.pages[page];
        (slab.live > 0 && usize::from(slab.class) == class).then_some((class, page))
    }

    fn verify_slab(&self, block: Block, slab: &Descriptor) -> Result<bool, Corruption> {
        let shape = SHAPES.get(usize::from(slab.class)).filter(|shape| !block.free && shape.bytes == block.extent);
        let shape = shape.ok_or(Corruption::new("a slab is not a live block of its size", block.offset))?;
        let marked = |objects: Range<usize>| objects.filter(|&object| slab.holds(object)).count();
        let agrees = marked(0..shape.objects) == usize::from(slab.live) && marked(shape.objects..256) == 0;
        ensure(agrees, "a slab's count differs from its map", block.offset)?;
        Ok(usize::from(slab.live) < shape.objects)
    }
}

impl Descriptor {
    fn holds(&self, object: usize) -> bool {
        self.occupied[object / 64] >> (object % 64) & 1 != 0
    }
}

// SAFETY: slabs are live buddy blocks, and an object is handed out only while its bit is clear.
// Slabs start on a page, and an object's size is a multiple of its alignment.
unsafe impl Strategy for Slab<'_> {
    #[inline]
    fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        // With no room for a whole slab, a single page may still be had.
        class_for(layout).and_then(|class| self.take_object(class)).or_else(|| self.buddy.allocate(layout))
    }

    #[inline]
    unsafe fn deallocate(&mut self, block: NonNull<u8>, layout: Layout) {
        let Some((class, page)) = self.slab_of(block, layout) else {
            // SAFETY: a live block outside any slab came from the buddy heap, with this layout.
            return unsafe { self.buddy.deallocate(block, layout) };
        };
        let shape = &SHAPES[class];
        let inside = self.buddy.region().offset_of(block) - page * PAGE;
        let object = ((inside as u64 * shape.reciprocal) >> 32) as usize;
        let slab = &mut self.pages[page];
        slab.occupied[object / 64] &= !(1 << (object % 64));
        slab.live -= 1;
        if usize::from(slab.live) + 1 == shape.objects {
            self.link(class, page as u32);
        } else if slab.live == 0
            && let Some(layout) = slab_layout(class)
        {
            self.unlink(class, page as u32);
            // SAFETY: the slab was allocated with this layout, and nothing in it is live.
            unsafe { self.buddy.deallocate(self.buddy.region().pointer(page * PAGE), layout) }
        }
    }

    unsafe fn resize_in_place(&mut self, block: NonNull<u8>, layout: Layout, new_size: usize) -> bool {
        match self.slab_of(block, layout) {
            Some((class, _)) => {
                Layout::from_size_align(new_size, layout.align()).ok().and_then(class_for) == Some(class)
            }
            // SAFETY: as in `deallocate`.
            None => unsafe { self.buddy.resize_in_place(block, layout, new_size) },
        }
    }

    fn span(&self) -> Range<usize> {
        self.buddy.span()
    }

    fn walk(&self, visit: &mut dyn FnMut(Block)) {
        self.buddy.walk(&mut |block| match self.slab_at(block) {
            None => visit(block),
            Some((slab, shape)) => (0..shape.objects).for_each(|object| {
                visit(Block::new(block.offset + object * shape.object, shape.object, !slab.holds(object)));
            }),
        });
    }

    fn verify(&self) -> Result<(), Corruption> {
        self.buddy.verify()?;
        let mut unlisted = Ok(0usize);
        self.buddy.walk(&mut |block| {
            let slab = &self.pages[block.offset / PAGE];
            if slab.live > 0 {
                unlisted = unlisted.and_then(|count| Ok(count + usize::from(self.verify_slab(block, slab)?)));
            }
        });
        let mut unlisted = unlisted?;
        for (class, shape) in SHAPES.iter().enumerate() {
            let (mut previous, mut page) = (NO_SLAB, self.with_room[class]);
            while let Some(slab) = self.pages.get(page as usize) {
                let has_room = (1..shape.objects).contains(&usize::from(slab.live));
                let belongs = has_room && usize::from(slab.class) == class && slab.previous == previous;
                ensure(belongs && unlisted > 0, "a slab is in the wrong list", page as usize * PAGE)?;
                unlisted -= 1;
                (previous, page) = (page, slab.next);
            }
        }
        ensure(unlisted == 0, "a slab with room is in no list", 0)
    }
}

#[cfg(all(test, feature = "std"))]
mod tests {
    use super::*;

    #[test]
    fn the_self_check_finds_each_kind_of_damage() {
        type Damage = fn(&mut Slab);
        let cases: [(Damage, &str); 4] = [
            (|heap| heap.pages[0].class = 31, "not a live block of its size"),
            (|heap| heap.pages[0].live = 2, "count differs"),
            (|heap| heap.with_room[5] = 0, "wrong list"),
            (|heap| heap.with_room[0] = NO_SLAB, "no list"),
        ];
        for (damage, problem) in cases {
            let mut heap = Slab::new(Region::anonymous(1 << 16).unwrap()).unwrap();
            heap.allocate(Layout::new::<u64>()).unwrap();
            heap.verify().unwrap();
            damage(&mut heap);
            assert!(heap.verify().unwrap_err().problem.contains(problem), "{problem}");
        }
    }
}
