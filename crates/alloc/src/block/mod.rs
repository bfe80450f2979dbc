//! Boundary-tag heaps: one block layer, under three indexes of free blocks.

mod by_address;
mod by_size;
mod deferred;
pub(crate) mod header;
pub(crate) mod index;
pub(crate) mod layer;
pub(crate) mod store;
pub(crate) mod tlsf;
pub(crate) mod verify;

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

use crate::error::{Corruption, SetupError};
use crate::inspect::{Block, Usage};
use crate::region::{Region, Table};
use crate::strategy::Strategy;
use by_address::ByAddress;
use by_size::BySize;
use deferred::Deferring;
use layer::Blocks;
use store::{Local, Store};
use tlsf::Bins;

macro_rules! block_strategy {
    ($(#[$doc:meta])* $name:ident, $index:ty, $depth:literal, $words:ty, $new_words:expr) => {
        $(#[$doc])*
        ///
        /// A block costs an 8-byte header, is a multiple of 16 bytes, and takes at least 32.
        pub struct $name<'a>(Deferring<Local<'a, $words>, $index, $depth>);

        impl<'a> $name<'a> {
            /// Makes `region`, of up to 64 GiB, one free block.
            pub fn new(mut region: Region<'a>) -> Result<Self, SetupError> {
                let new_words: fn(&mut Region<'a>) -> Result<$words, SetupError> = $new_words;
                let words = new_words(&mut region)?;
                Blocks::format(Local::new(region, words)).map(Deferring::new).map(Self)
            }
        }

        // SAFETY: the block layer hands out disjoint, aligned parts of the region that it owns.
        unsafe impl Strategy for $name<'_> {
            #[inline]
            fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
                let at = self.0.allocate(layout)?;
                Some(self.0.blocks.store.region().pointer(at))
            }

            #[inline]
            unsafe fn deallocate(&mut self, block: NonNull<u8>, layout: Layout) {
                self.0.free(self.0.blocks.store.region().offset_of(block), layout.size());
            }

            #[inline]
            unsafe fn resize_in_place(&mut self, block: NonNull<u8>, _: Layout, new_size: usize) -> bool {
                self.0.resize(self.0.blocks.store.region().offset_of(block), new_size)
            }

            fn span(&self) -> Range<usize> {
                self.0.blocks.store.region().span()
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
    ///
    /// Its index takes 1.2% of the region, and lies where [`Buddy`](crate::Buddy)'s bookkeeping does.
    FirstFit, ByAddress, 0, Table<'a, u32>, |region| region.take_table(ByAddress::control_words(region.len()))
}

block_strategy! {
    /// Takes the smallest free block that fits, the lowest on a tie, in O(log n).
    ///
    /// Alignment is searched for as in [`FirstFit`].
    BestFit, BySize, 0, [u32; BySize::CONTROL_WORDS], |_| Ok([0; _])
}

block_strategy! {
    /// Two-level segregated fit: takes a block within about 3% of the best size, in O(1). A rest of
    /// up to 32 bytes and 3% stays with the block.
    ///
    /// With thousands of blocks live, the last four that were freed wait for their headers to reach
    /// the cache before they are coalesced. Only a request that nothing else fits takes them.
    Tlsf, Bins, 4, [u32; Bins::CONTROL_WORDS], |_| Ok([0; _])
}
