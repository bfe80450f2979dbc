//! The alignment that a call asks for.

use serde::{Deserialize, Serialize};

/// An alignment in one byte: 0 for the allocator's own, else its logarithm plus one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Align(pub(crate) u8);

impl Align {
    pub(crate) const NATURAL: Self = Self(0);

    pub(crate) fn new(bytes: u64) -> Option<Self> {
        (bytes.is_power_of_two() && bytes < 1 << 63).then(|| Self(bytes.ilog2() as u8 + 1))
    }

    pub(crate) fn page() -> Self {
        Self(rustix::param::page_size().ilog2() as u8 + 1)
    }

    /// 0 for the allocator's own.
    #[inline]
    pub(crate) fn bytes(self) -> usize {
        1usize.wrapping_shl(self.0.into()) >> 1
    }
}
