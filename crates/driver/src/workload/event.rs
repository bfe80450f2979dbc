//! Operations in one global order: what scripts and traces are made of.

use crate::plan::Align;

/// One operation by one thread. A `name` is a small number that stands for a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Event {
    pub(crate) thread: u32,
    pub(crate) name: u32,
    pub(crate) action: Action,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Malloc {
        size: u64,
        align: Align,
    },
    Calloc {
        size: u64,
        align: Align,
    },
    CallocArray {
        count: u64,
        size: u64,
    },
    AlignedAlloc {
        size: u64,
        align: Align,
    },
    Realloc {
        size: u64,
    },
    Free,
    Usable,
    /// The rest concern no block.
    Exit,
    Merge,
    Shrink,
    Print,
}

impl Action {
    pub(crate) fn allocates(self) -> bool {
        matches!(self, Self::Malloc { .. } | Self::Calloc { .. } | Self::CallocArray { .. } | Self::AlignedAlloc { .. })
    }

    pub(crate) fn has_name(self) -> bool {
        !matches!(self, Self::Exit | Self::Merge | Self::Shrink | Self::Print)
    }

    /// The bytes asked for.
    pub(crate) fn size(self) -> Option<u64> {
        match self {
            Self::Malloc { size, .. } | Self::Calloc { size, .. } => Some(size),
            Self::AlignedAlloc { size, .. } | Self::Realloc { size } => Some(size),
            Self::CallocArray { count, size } => Some(count.saturating_mul(size)),
            _ => None,
        }
    }

    pub(crate) fn align(self) -> Align {
        match self {
            Self::Malloc { align, .. } | Self::Calloc { align, .. } | Self::AlignedAlloc { align, .. } => align,
            _ => Align::NATURAL,
        }
    }

    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Malloc { .. } => "malloc",
            Self::Calloc { .. } | Self::CallocArray { .. } => "calloc",
            Self::AlignedAlloc { .. } => "aligned_alloc",
            Self::Realloc { .. } => "realloc",
            Self::Free => "free",
            Self::Usable => "usable",
            Self::Exit => "exit",
            Self::Merge => "merge",
            Self::Shrink => "shrink",
            Self::Print => "print",
        }
    }
}
