//! The layout of a mapping. Each starts on a multiple of `SEGMENT`, so a block needs no header:
//! a mask finds its mapping, and a table there gives its size.
//!
//! ```text
//! segment  | Segment | page | page | span ........ | free units ... |   8 MiB, in units of 16 KiB
//! huge     | Mapping | one block, of any size ..................... |
//! ```

use core::ptr::{NonNull, with_exposed_provenance, with_exposed_provenance_mut};

use super::list::{Linked, Links};
use super::units::{SEGMENT, UNIT, UNITS, UnitSet};
use super::{address_map, misuse};
use crate::size_class::{class_of, size_of_class};
use crate::watched::Cell;

pub(super) const FIRST_UNIT: usize = size_of::<Segment>().div_ceil(UNIT);
pub(super) const LARGEST_SMALL: usize = 64 << 10;
pub(super) const LARGEST_SPAN: usize = SEGMENT / 2;
pub(super) const CLASSES: usize = class_of(LARGEST_SMALL) + 1;
/// In place of a class: the unit starts a span.
pub(super) const SPAN: usize = CLASSES;
/// In place of a class: no block starts in the unit.
const NO_CLASS: usize = CLASSES + 1;
/// The owner of a huge block's mapping.
pub(super) const NOBODY: usize = 0;

/// The pages of one class.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) size: u32,
    /// Turns the division of an offset by `size` into a multiplication.
    pub(super) reciprocal: u32,
    /// Lets `is_multiple` test an offset against `size` without dividing.
    pub(super) divisor: u64,
    pub(super) blocks: u16,
    pub(super) units: u16,
}

pub(super) static SHAPES: [Shape; CLASSES] = {
    let mut shapes = [Shape { size: 0, reciprocal: 0, divisor: 0, blocks: 0, units: 0 }; CLASSES];
    let mut class = 0;
    while class < CLASSES {
        let size = size_of_class(class);
        let units = (size * if size <= UNIT / 2 { 8 } else { 4 }).div_ceil(UNIT);
        let reciprocal = (1u64 << 32).div_ceil(size as u64) as u32;
        let divisor = u64::MAX / size as u64 + 1;
        shapes[class] =
            Shape { size: size as u32, reciprocal, divisor, blocks: (units * UNIT / size) as u16, units: units as u16 };
        class += 1;
    }
    shapes
};

/// Whether `offset` is a multiple of the size whose `divisor` this is, after Lemire. With 0 it never is.
#[inline]
pub(super) fn is_multiple(offset: u32, divisor: u64) -> bool {
    u64::from(offset).wrapping_mul(divisor) < divisor
}

/// What a unit of a segment is used for, packed as `extent * UNIT + class * BIN_BYTES`. The extent of a page is
/// the number of its first unit, and that of a span is its length in units. The class is kept as the offset of
/// its bin, which saves `free` a shift.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Use(u32);

impl Use {
    /// A free unit, one of the header, or any but the first of a span.
    pub(super) const NONE: Self = Self::page(NO_CLASS, 0);
    const BIN_BYTES: usize = 32;

    #[inline]
    pub(super) const fn page(class: usize, first_unit: usize) -> Self {
        Self((first_unit * UNIT + class * Self::BIN_BYTES) as u32)
    }

    #[inline]
    pub(super) fn span(units: usize) -> Self {
        Self::page(SPAN, units)
    }

    #[inline]
    pub(super) fn class(self) -> usize {
        self.0 as usize / Self::BIN_BYTES % 64
    }

    #[inline]
    pub(super) fn extent(self) -> usize {
        self.0 as usize / UNIT
    }

    /// How far `block` is into this page.
    #[inline]
    pub(super) fn offset_of(self, block: NonNull<u8>) -> u32 {
        (block.addr().get() % SEGMENT).wrapping_sub(self.extent() * UNIT) as u32
    }
}

/// What the system has been told about a segment.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(super) enum PageSize {
    Small,
    Huge,
    /// Some of the segment has been given back, which huge pages would make resident again.
    SmallForGood,
}

/// The start of every mapping. All zeroes is a valid one, as it is of the rest of a segment.
#[repr(C)]
pub(super) struct Mapping {
    /// The address of the heap whose segment this is. It is fixed while any block in it is live.
    pub(super) owner: Cell<usize>,
    pub(super) len: Cell<usize>,
    /// How far in a huge block starts.
    pub(super) lead: Cell<usize>,
    /// When the mapping became spare. This field and the next two belong to the pool.
    pub(super) spare_since: Cell<u64>,
    pub(super) is_spare: Cell<bool>,
    links: Links<Self>,
}

#[repr(C)]
pub(super) struct Segment {
    pub(super) mapping: Mapping,
    pub(super) uses: [Cell<Use>; UNITS],
    pub(super) page_size: Cell<PageSize>,
    pub(super) free: UnitSet,
    /// The free units that may be resident. The other free ones read as zero.
    pub(super) dirty: UnitSet,
    /// The dirty units that have been so since the heap was last tended.
    pub(super) stale: UnitSet,
    /// No run of free units is longer. It decides which of its heap's lists the segment is in.
    pub(super) longest: Cell<usize>,
    links: Links<Self>,
    /// By first unit.
    pub(super) pages: [Page; UNITS],
}

/// Equal blocks. Which are free is kept here and not in them, so that neither freeing nor
/// allocating touches a block's own cache line.
#[repr(C, align(64))]
pub(super) struct Page {
    /// Among its class's pages with a free block.
    links: Links<Self>,
    /// Blocks that are in use, in a cache or on their way back.
    pub(super) taken: Cell<u16>,
    /// A bit for each word of `free` that is not zero.
    pub(super) summary: Cell<u16>,
    pub(super) free: [Cell<u64>; UNIT / 16 / 64],
}

macro_rules! linked {
    ($($item:ty),*) => {$(
        impl Linked for $item {
            #[inline]
            fn links(&self) -> &Links<Self> {
                &self.links
            }
        }
    )*};
}
linked!(Mapping, Segment, Page);

/// What a block is.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Small(usize),
    Span { units: usize },
    Huge { bytes: usize },
}

impl Kind {
    #[inline]
    pub(super) fn bytes(self) -> usize {
        match self {
            Self::Small(class) => SHAPES[class].size as usize,
            Self::Span { units } => units * UNIT,
            Self::Huge { bytes } => bytes,
        }
    }
}

#[inline]
pub(super) fn unit_of(block: NonNull<u8>) -> usize {
    block.addr().get() / UNIT % UNITS
}

/// A pointer to any byte of our mappings, whose provenance is exposed when they are made.
#[inline]
pub(super) fn pointer(address: usize) -> NonNull<u8> {
    NonNull::new(with_exposed_provenance_mut(address)).unwrap_or(NonNull::dangling())
}

impl Mapping {
    /// # Safety
    /// `block` is a block of this heap that no page or span has back yet.
    #[inline]
    pub(super) unsafe fn of(block: NonNull<u8>) -> &'static Self {
        // SAFETY: the caller's promise. One less, since a huge block may start on a boundary itself.
        unsafe { &*with_exposed_provenance((block.addr().get() - 1) & !(SEGMENT - 1)) }
    }

    #[inline]
    pub(super) fn address(&self) -> usize {
        core::ptr::from_ref(self).addr()
    }

    /// # Safety
    /// It is a segment's, and not a huge block's.
    #[inline]
    pub(super) unsafe fn segment(&self) -> &'static Segment {
        // SAFETY: the caller's promise.
        unsafe { &*with_exposed_provenance(self.address()) }
    }

    /// `block` is a block in this mapping.
    #[inline]
    pub(super) fn kind(&self, block: NonNull<u8>) -> Kind {
        if self.owner.get() == NOBODY {
            return Kind::Huge { bytes: self.len.get() - self.lead.get() };
        }
        // SAFETY: only a segment has an owner.
        let segment = unsafe { self.segment() };
        let used_for = segment.use_at(block);
        match used_for.class() {
            class @ ..CLASSES => Kind::Small(class),
            SPAN => Kind::Span { units: used_for.extent() },
            _ => misuse::invalid_pointer(),
        }
    }

    /// The mapping and the kind of a block that is being freed. The program is stopped if no block starts there.
    ///
    /// # Safety
    /// `block` is live. The check is for programs that break this promise, and cannot catch them all.
    #[inline]
    pub(super) unsafe fn checked(block: NonNull<u8>) -> (&'static Self, Kind) {
        let address = block.addr().get();
        if !address_map::is_registered((address - 1) & !(SEGMENT - 1)) {
            misuse::invalid_pointer();
        }
        // SAFETY: a mapping of ours starts there, and one that has small blocks is a segment.
        unsafe {
            let mapping = Self::of(block);
            let kind = mapping.kind(block);
            let is_a_start = match kind {
                Kind::Small(class) => {
                    is_multiple(mapping.segment().use_at(block).offset_of(block), SHAPES[class].divisor)
                }
                Kind::Span { .. } => address.is_multiple_of(UNIT),
                Kind::Huge { .. } => address == mapping.address() + mapping.lead.get(),
            };
            if !is_a_start {
                misuse::invalid_pointer();
            }
            (mapping, kind)
        }
    }
}

impl Segment {
    /// Makes an empty segment of a mapping that is all zeroes.
    pub(super) fn initialise(&self, page_size: PageSize) {
        self.free.insert(FIRST_UNIT..UNITS);
        self.uses.iter().for_each(|used_for| used_for.set(Use::NONE));
        self.page_size.set(page_size);
    }

    #[inline]
    pub(super) fn use_at(&self, block: NonNull<u8>) -> Use {
        self.uses[unit_of(block)].get()
    }

    #[inline]
    pub(super) fn address_of(&self, unit: usize) -> usize {
        self.mapping.address() + unit * UNIT
    }

    pub(super) fn is_empty(&self) -> bool {
        self.free.run_end(FIRST_UNIT) == UNITS
    }
}

impl Page {
    /// Where its blocks start.
    #[inline]
    pub(super) fn address(&self) -> usize {
        let own = core::ptr::from_ref(self).addr();
        let unit = (own % SEGMENT - core::mem::offset_of!(Segment, pages)) / size_of::<Self>();
        own - own % SEGMENT + unit * UNIT
    }
}
