//! Boundary-tag heaps: one block layer, under three indexes of free blocks.

pub(crate) mod header;
pub(crate) mod index;
pub(crate) mod layer;
pub(crate) mod store;
pub(crate) mod tlsf;
mod tree;
mod verify;

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

use crate::error::{Corruption, SetupError};
use crate::inspect::{Block, Usage};
use crate::region::Region;
use crate::strategy::Strategy;
use index::Index;
use layer::Blocks;
use store::{Local, Store};

macro_rules! block_strategy {
    ($(#[$doc:meta])* $name:ident, $index:ty) => {
        $(#[$doc])*
        ///
        /// A block costs an 8-byte header, is a multiple of 16 bytes, and takes at least 32.
        pub struct $name<'a>(Blocks<Local<'a, { <$index>::CONTROL_WORDS }>, $index>);

        impl<'a> $name<'a> {
            /// Makes `region`, of 48 bytes to 64 GiB, one free block.
            pub fn new(region: Region<'a>) -> Result<Self, SetupError> {
                Blocks::format(Local::new(region)).map(Self)
            }
        }

        // SAFETY: the block layer hands out disjoint, aligned parts of the region that it owns.
        unsafe impl Strategy for $name<'_> {
            #[inline]
            fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
                let at = self.0.allocate(layout, 0)?;
                Some(self.0.store.region().pointer(at))
            }

            #[inline]
            unsafe fn deallocate(&mut self, block: NonNull<u8>, _: Layout) {
                self.0.free(self.0.store.region().offset_of(block));
            }

            #[inline]
            unsafe fn resize_in_place(&mut self, block: NonNull<u8>, _: Layout, new_size: usize) -> bool {
                self.0.resize(self.0.store.region().offset_of(block), new_size)
            }

            fn span(&self) -> Range<usize> {
                self.0.store.region().span()
            }

            fn walk(&self, visit: &mut dyn FnMut(Block)) {
                self.0.walk(visit);
            }

            fn verify(&self) -> Result<(), Corruption> {
                self.0.verify()
            }

            fn usage(&self) -> Usage {
                self.0.usage()
            }
        }
    };
}

block_strategy! {
    /// Takes the free block with the lowest address that fits, in O(log n).
    ///
    /// After 32 blocks that are large enough but cannot meet the alignment, the search skips to the
    /// first one that fits wherever it starts, if there is one.
    FirstFit, tree::Tree<tree::ByAddress>
}

block_strategy! {
    /// Takes the smallest free block that fits, the lowest on a tie, in O(log n).
    ///
    /// Alignment is searched for as in [`FirstFit`].
    BestFit, tree::Tree<tree::BySize>
}

block_strategy! {
    /// Two-level segregated fit: takes a block within about 3% of the best size, in O(1).
    Tlsf, tlsf::Bins
}
