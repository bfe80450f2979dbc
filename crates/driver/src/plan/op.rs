//! One step of one thread.

use std::fmt;

/// No machine can serve a request of this many bytes.
pub(crate) const IMPOSSIBLE_SIZE: u64 = 1 << 47;

/// An alignment in one byte: 0 for the allocator's own, else its logarithm plus one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Align(pub(crate) u8);

impl Align {
    pub(crate) const NATURAL: Self = Self(0);

    pub(crate) fn new(bytes: u64) -> Option<Self> {
        (bytes.is_power_of_two() && bytes < 1 << 63).then(|| Self(bytes.ilog2() as u8 + 1))
    }

    /// 0 for the allocator's own.
    #[inline]
    pub(crate) fn bytes(self) -> usize {
        1usize.wrapping_shl(self.0.into()) >> 1
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    Malloc,
    Free,
    Calloc,
    Realloc,
    /// C's `aligned_alloc`. An aligned `Malloc` is `posix_memalign`.
    AlignedAlloc,
    /// C's `calloc` with two factors; `size` indexes the plan's `products`.
    CallocArray,
    /// Widens the block to what `malloc_usable_size` reports.
    Usable,
    /// Moves the block into the channel that `size` indexes among the lane's outgoing ones.
    Give,
    /// Waits for a block from the channel that `size` indexes among the lane's incoming ones.
    Take,
    /// The thread exits, and a new one takes over its blocks and its plan.
    Respawn,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Op {
    pub(crate) size: u64,
    /// The place in the thread's own table of blocks.
    pub(crate) slot: u32,
    pub(crate) kind: Kind,
    pub(crate) align: Align,
}

impl Op {
    pub(crate) fn new(kind: Kind, slot: u32, size: u64) -> Self {
        Self { size, slot, kind, align: Align::NATURAL }
    }

    /// Whether it counts as an op: one call of the allocator.
    #[inline]
    pub(crate) fn is_call(self) -> bool {
        !matches!(self.kind, Kind::Usable | Kind::Give | Kind::Take | Kind::Respawn)
    }
}

impl fmt::Display for Op {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            Kind::Malloc => write!(out, "malloc {}", self.size),
            Kind::Calloc => write!(out, "calloc {}", self.size),
            Kind::AlignedAlloc => write!(out, "aligned_alloc {}", self.size),
            Kind::Realloc => write!(out, "realloc to {}", self.size),
            Kind::CallocArray => out.write_str("calloc of an array"),
            Kind::Free => out.write_str("free"),
            Kind::Usable => out.write_str("malloc_usable_size"),
            Kind::Give | Kind::Take => out.write_str("hand-over"),
            Kind::Respawn => out.write_str("thread exit"),
        }?;
        if self.align == Align::NATURAL { Ok(()) } else { write!(out, " aligned to {}", self.align.bytes()) }
    }
}
