//! The shape of a block. A block is known by `at`, the offset of its payload.
//!
//! ```text
//!        at-8     at                            at+size-16  at+size-8
//! used   | header | payload ........................................ | next header
//! free   | header | 16 bytes for the index | ..... | size (footer)   | next header
//! ```
//!
//! The first block is at 16, so offset 0 can mean "none", and the 8 bytes there can soak up the
//! writes to a missing neighbour's links. A used block of size 0 closes the region.

use super::store::Store;

pub(crate) const GRANULE: usize = 16;
pub(crate) const HEADER: usize = 8;
pub(crate) const MIN_BLOCK: usize = 32;
pub(crate) const FIRST: usize = 16;
pub(crate) const NONE: usize = 0;
/// Links are 32-bit counts of granules.
pub(crate) const MAX_REGION: u64 = 1 << 36;
/// It leaves room for a header, and for rounding up to a bin.
pub(crate) const LARGEST_REQUEST: u64 = MAX_REGION / 32 * 31;

/// Bits 0 and 1 are flags, 4 to 35 the size, and 36 to 63 a used block's tag.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Header(u64);

impl Header {
    const FREE: u64 = 1;
    const AFTER_FREE: u64 = 2;
    const SIZE: u64 = MAX_REGION - GRANULE as u64;
    const TAG_SHIFT: u32 = MAX_REGION.ilog2();

    #[inline]
    pub(crate) fn used(size: usize, tag: u32) -> Self {
        Self(size as u64 | u64::from(tag) << Self::TAG_SHIFT)
    }

    /// A free block never follows another, so it has no other flag.
    #[inline]
    pub(crate) fn free(size: usize) -> Self {
        Self(size as u64 | Self::FREE)
    }

    #[inline]
    pub(crate) fn read(store: &impl Store, at: usize) -> Self {
        Self(store.read(at.wrapping_sub(HEADER)))
    }

    #[inline]
    pub(crate) fn write(self, store: &mut impl Store, at: usize) {
        store.write(at.wrapping_sub(HEADER), self.0);
    }

    #[inline]
    pub(crate) fn size(self) -> usize {
        (self.0 & Self::SIZE) as usize
    }

    #[inline]
    pub(crate) fn tag(self) -> u32 {
        (self.0 >> Self::TAG_SHIFT) as u32
    }

    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn with_tag(self, tag: u32) -> Self {
        Self::used(self.size(), tag).following_free(self.follows_free())
    }

    #[cfg(feature = "std")]
    #[inline]
    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub(crate) fn is_free(self) -> bool {
        self.0 & Self::FREE != 0
    }

    #[inline]
    pub(crate) fn follows_free(self) -> bool {
        self.0 & Self::AFTER_FREE != 0
    }

    #[inline]
    pub(crate) fn following_free(self, yes: bool) -> Self {
        Self(self.0 & !Self::AFTER_FREE | if yes { Self::AFTER_FREE } else { 0 })
    }
}

/// The size of the free block that ends where the block `at` begins.
#[inline]
pub(crate) fn footer_before(store: &impl Store, at: usize) -> usize {
    store.read::<u64>(at.wrapping_sub(2 * HEADER)) as usize
}

/// Writes the header and footer of a free block.
#[inline]
pub(crate) fn mark_free(store: &mut impl Store, block: Span) {
    Header::free(block.size).write(store, block.at);
    store.write(block.end() - 2 * HEADER, block.size as u64);
}

#[inline]
pub(crate) fn pack(bytes: usize) -> u32 {
    (bytes / GRANULE) as u32
}

#[inline]
pub(crate) fn unpack(granules: u32) -> usize {
    granules as usize * GRANULE
}

/// A block's place and size.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub(crate) at: usize,
    pub(crate) size: usize,
}

impl Span {
    #[inline]
    pub(crate) fn read(store: &impl Store, at: usize) -> Self {
        Self { at, size: Header::read(store, at).size() }
    }

    /// The `at` of the next block.
    #[inline]
    pub(crate) fn end(self) -> usize {
        self.at + self.size
    }
}
