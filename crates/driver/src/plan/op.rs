//! One step of one thread.

use std::fmt;

use serde::{Deserialize, Serialize};

/// No machine can serve a request of this many bytes.
pub(crate) const IMPOSSIBLE_SIZE: u64 = 1 << 47;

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

/// The less common ways to ask for a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Function {
    Memalign,
    Valloc,
    Pvalloc,
    New,
    NewArray,
    NewNothrow,
    NewArrayNothrow,
}

impl Function {
    pub(crate) const ALL: [Self; 7] = [
        Self::Memalign,
        Self::Valloc,
        Self::Pvalloc,
        Self::New,
        Self::NewArray,
        Self::NewNothrow,
        Self::NewArrayNothrow,
    ];

    pub(crate) fn word(self) -> &'static str {
        ["memalign", "valloc", "pvalloc", "new", "new[]", "new_nothrow", "new[]_nothrow"][self as usize]
    }

    /// Whether it is one of C++'s operators, whose blocks cannot be resized.
    pub(crate) fn is_operator(self) -> bool {
        !matches!(self, Self::Memalign | Self::Valloc | Self::Pvalloc)
    }
}

/// Results hold a hash of a workload's ops, so new kinds go at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
    /// Allocates through the op's `function`.
    Allocate,
    /// `reallocarray`; `size` indexes the plan's `products`.
    ReallocArray,
    /// Frees a block in the way that suits how it was allocated: `delete` for `new`.
    Release,
    /// The same, with the block's size given.
    ReleaseSized,
    /// A call that was taken out of the plan.
    Nothing,
    /// `Allocator::grow` or `shrink`, to the op's size and alignment.
    Resize,
    ResizeZeroed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Op {
    pub(crate) size: u64,
    /// The place in the thread's own table of blocks.
    pub(crate) slot: u32,
    pub(crate) kind: Kind,
    pub(crate) align: Align,
    pub(crate) function: Option<Function>,
}

/// An op with no `function` hashes as it does in stored results.
impl std::hash::Hash for Op {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        (self.size, self.slot, self.kind, self.align).hash(hasher);
        if let Some(function) = self.function {
            function.hash(hasher);
        }
    }
}

impl Op {
    pub(crate) fn new(kind: Kind, slot: u32, size: u64) -> Self {
        Self { size, slot, kind, align: Align::NATURAL, function: None }
    }

    /// Whether it counts as an op: one call of the allocator.
    #[inline]
    pub(crate) fn is_call(self) -> bool {
        !matches!(self.kind, Kind::Usable | Kind::Give | Kind::Take | Kind::Respawn | Kind::Nothing)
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
            Kind::Allocate => write!(out, "{} {}", self.function.map_or("malloc", Function::word), self.size),
            Kind::ReallocArray => out.write_str("reallocarray"),
            Kind::Free | Kind::Release => out.write_str("free"),
            Kind::ReleaseSized => out.write_str("free_sized"),
            Kind::Resize => write!(out, "resize to {}", self.size),
            Kind::ResizeZeroed => write!(out, "resize_zeroed to {}", self.size),
            Kind::Nothing => out.write_str("nothing"),
            Kind::Usable => out.write_str("malloc_usable_size"),
            Kind::Give | Kind::Take => out.write_str("hand-over"),
            Kind::Respawn => out.write_str("thread exit"),
        }?;
        if self.align == Align::NATURAL { Ok(()) } else { write!(out, " aligned to {}", self.align.bytes()) }
    }
}
