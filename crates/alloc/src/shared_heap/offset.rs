//! A block's place in a heap's file.

use core::num::NonZero;

use super::format::BLOCKS;

/// Where a block is, the same in every process. `Option<Offset>` is laid out as a `u64` with 0 for
/// `None`, so it can be stored in the heap as a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Offset(NonZero<u64>);

impl Offset {
    /// The offset with this number of bytes from the start of the file, unless that is 0.
    pub fn new(bytes: u64) -> Option<Self> {
        NonZero::new(bytes).map(Self)
    }

    /// The number of bytes from the start of the file.
    pub fn get(self) -> u64 {
        self.0.get()
    }

    pub(super) fn of_block(at: usize) -> Self {
        Self(NonZero::<u64>::MIN.saturating_add((BLOCKS + at - 1) as u64))
    }

    /// The offset among the blocks, which the block layer calls `at`.
    pub(super) fn block(self) -> usize {
        (self.get() as usize).wrapping_sub(BLOCKS)
    }
}
