//! Operations in one global order: what scripts and traces are made of.

use serde::{Deserialize, Serialize};

use crate::plan::{Align, Function, Kind, Op};

/// One operation by one thread. A `name` is a small number that stands for a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Event {
    pub(crate) thread: u32,
    pub(crate) name: u32,
    pub(crate) action: Action,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
    Allocate {
        function: Function,
        size: u64,
        align: Align,
    },
    Realloc {
        size: u64,
    },
    ReallocArray {
        count: u64,
        size: u64,
    },
    /// Unlike `Realloc`, this can change the alignment too, and a size of 0 does not free.
    Resize {
        size: u64,
        align: Align,
        zeroed: bool,
    },
    Free,
    FreeSized,
    Usable,
    // The actions from here on concern no block.
    Exit,
    Merge,
    Shrink,
    Print,
    // The actions from here on need the script to be played in its exact order.
    Start,
    /// The thread opens the library, as a plug-in is opened.
    Load,
    /// The thread returns, and makes its next calls from a destructor: that of a thread-local value
    /// for 0, and otherwise that of a key, in this round of them.
    Destructor(u8),
    Refuse(Refusal),
    /// The system refuses nothing any more.
    Allow,
    /// The thread's next call, or the call that it resumes next, stops before this instruction.
    Hold(Site),
    Resume,
    Hook(Hook),
}

/// An operation that only some heaps have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Hook {
    /// The region grows by this many bytes.
    Extend(u64),
    /// Every block is gone.
    Reset,
    /// One of the user's own, counted from 0.
    Operation { index: u8, number: u64 },
}

/// The last round of key destructors in which a script can make calls. There is one more, which
/// tells that the thread is ending.
pub(crate) const LAST_DESTRUCTOR_ROUND: u8 = 3;

/// The ways in which an allocator asks the system for memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum SystemCall {
    Mmap,
    Mremap,
    Brk,
    Mprotect,
    Madvise,
}

impl SystemCall {
    pub(crate) const ALL: [Self; 5] = [Self::Mmap, Self::Mremap, Self::Brk, Self::Mprotect, Self::Madvise];

    pub(crate) fn word(self) -> &'static str {
        ["mmap", "mremap", "brk", "mprotect", "madvise"][self as usize]
    }
}

/// The `nth` such call from here on fails, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Refusal {
    /// `None` stands for all of them.
    pub(crate) call: Option<SystemCall>,
    pub(crate) nth: u32,
    /// Every later one fails too.
    pub(crate) onward: bool,
}

/// An instruction of the allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Site {
    /// A hash of the code, since an offset means nothing in another build.
    pub(crate) build: u32,
    pub(crate) offset: u32,
}

impl Action {
    /// Whether the action only holds or resumes a thread, and so is no operation of that thread's own.
    pub(crate) fn is_scheduling(self) -> bool {
        matches!(self, Self::Hold(_) | Self::Resume)
    }

    pub(crate) fn malloc(size: u64) -> Self {
        Self::Malloc { size, align: Align::NATURAL }
    }

    pub(crate) fn allocates(self) -> bool {
        self.size().is_some() && !self.resizes()
    }

    pub(crate) fn resizes(self) -> bool {
        matches!(self, Self::Realloc { .. } | Self::ReallocArray { .. } | Self::Resize { .. })
    }

    pub(crate) fn frees(self) -> bool {
        matches!(self, Self::Free | Self::FreeSized)
    }

    pub(crate) fn has_name(self) -> bool {
        self.size().is_some() || self.frees() || self == Self::Usable
    }

    /// Whether threads that run freely cannot play it.
    pub(crate) fn needs_order(self) -> bool {
        !self.has_name() && !matches!(self, Self::Exit | Self::Merge | Self::Shrink | Self::Print)
    }

    /// Whether its block comes from one of C++'s operators.
    pub(crate) fn is_operator(self) -> bool {
        matches!(self, Self::Allocate { function, .. } if function.is_operator())
    }

    /// The bytes asked for.
    pub(crate) fn size(self) -> Option<u64> {
        match self {
            Self::Malloc { size, .. } | Self::Calloc { size, .. } | Self::Allocate { size, .. } => Some(size),
            Self::AlignedAlloc { size, .. } | Self::Realloc { size } | Self::Resize { size, .. } => Some(size),
            Self::CallocArray { count, size } | Self::ReallocArray { count, size } => Some(count.saturating_mul(size)),
            _ => None,
        }
    }

    /// The same call for another number of bytes.
    pub(crate) fn with_size(self, size: u64) -> Self {
        match self {
            _ if self.size() == Some(size) => self,
            Self::Malloc { align, .. } => Self::Malloc { size, align },
            Self::Calloc { align, .. } => Self::Calloc { size, align },
            Self::CallocArray { .. } => Self::Calloc { size, align: Align::NATURAL },
            Self::AlignedAlloc { align, .. } => Self::AlignedAlloc { size, align },
            Self::Allocate { function, align, .. } => Self::Allocate { function, size, align },
            Self::Realloc { .. } | Self::ReallocArray { .. } => Self::Realloc { size },
            Self::Resize { align, zeroed, .. } => Self::Resize { size, align, zeroed },
            other => other,
        }
    }

    pub(crate) fn align(self) -> Align {
        match self {
            Self::Malloc { align, .. } | Self::Calloc { align, .. } => align,
            Self::AlignedAlloc { align, .. } | Self::Allocate { align, .. } | Self::Resize { align, .. } => align,
            _ => Align::NATURAL,
        }
    }

    /// The same call at another alignment, or a plain one if the call cannot have that.
    pub(crate) fn with_align(self, align: Align) -> Self {
        match self {
            _ if self.align() == align => self,
            Self::Calloc { size, .. } => Self::Calloc { size, align },
            Self::Resize { size, zeroed, .. } => Self::Resize { size, align, zeroed },
            Self::AlignedAlloc { size, .. } if align != Align::NATURAL => Self::AlignedAlloc { size, align },
            Self::Allocate { function, size, .. }
                if function.is_operator() || (function == Function::Memalign && align != Align::NATURAL) =>
            {
                Self::Allocate { function, size, align }
            }
            Self::Malloc { size, .. } | Self::AlignedAlloc { size, .. } | Self::Allocate { size, .. } => {
                Self::Malloc { size, align }
            }
            other => other,
        }
    }

    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Malloc { .. } => "malloc",
            Self::Calloc { .. } | Self::CallocArray { .. } => "calloc",
            Self::AlignedAlloc { .. } => "aligned_alloc",
            Self::Allocate { function, .. } => function.word(),
            Self::Realloc { .. } => "realloc",
            Self::ReallocArray { .. } => "reallocarray",
            Self::Resize { zeroed: false, .. } => "resize",
            Self::Resize { zeroed: true, .. } => "resize_zeroed",
            Self::Hook(Hook::Extend(_)) => "extend",
            Self::Hook(Hook::Reset) => "reset",
            Self::Hook(Hook::Operation { .. }) => "operation",
            Self::Free => "free",
            Self::FreeSized => "free_sized",
            Self::Usable => "usable",
            Self::Exit => "exit",
            Self::Merge => "merge",
            Self::Shrink => "shrink",
            Self::Print => "print",
            Self::Start => "start",
            Self::Load => "load",
            Self::Destructor(_) => "destructor",
            Self::Refuse(_) => "refuse",
            Self::Allow => "allow",
            Self::Hold(_) => "hold",
            Self::Resume => "resume",
        }
    }

    /// The op that makes this call on `slot`, if it is a call. Its factors are added to `products`.
    #[inline]
    pub(crate) fn op(self, slot: u32, products: &mut Vec<(u64, u64)>) -> Option<Op> {
        let mut product = |count, size| {
            products.push((count, size));
            products.len() as u64 - 1
        };
        let (kind, size, function) = match self {
            Self::Malloc { size, .. } => (Kind::Malloc, size, None),
            Self::Calloc { size, .. } => (Kind::Calloc, size, None),
            Self::CallocArray { count, size } => (Kind::CallocArray, product(count, size), None),
            Self::AlignedAlloc { size, .. } => (Kind::AlignedAlloc, size, None),
            Self::Allocate { function, size, .. } => (Kind::Allocate, size, Some(function)),
            Self::Realloc { size } => (Kind::Realloc, size, None),
            Self::ReallocArray { count, size } => (Kind::ReallocArray, product(count, size), None),
            Self::Resize { size, zeroed, .. } => (if zeroed { Kind::ResizeZeroed } else { Kind::Resize }, size, None),
            Self::Free => (Kind::Free, 0, None),
            Self::FreeSized => (Kind::ReleaseSized, 0, None),
            Self::Usable => (Kind::Usable, 0, None),
            _ => return None,
        };
        Some(Op { size, slot, kind, align: self.align(), function })
    }

    /// The call that `op` makes, if it makes one.
    pub(crate) fn of(op: Op, products: &[(u64, u64)]) -> Option<Self> {
        let Op { size, align, .. } = op;
        let product = || products.get(size as usize).copied();
        Some(match op.kind {
            Kind::Malloc => Self::Malloc { size, align },
            Kind::Calloc => Self::Calloc { size, align },
            Kind::CallocArray => product().map(|(count, size)| Self::CallocArray { count, size })?,
            Kind::AlignedAlloc => Self::AlignedAlloc { size, align },
            Kind::Allocate => Self::Allocate { function: op.function?, size, align },
            Kind::Realloc => Self::Realloc { size },
            Kind::ReallocArray => product().map(|(count, size)| Self::ReallocArray { count, size })?,
            Kind::Resize | Kind::ResizeZeroed => Self::Resize { size, align, zeroed: op.kind == Kind::ResizeZeroed },
            Kind::Free | Kind::Release => Self::Free,
            Kind::ReleaseSized => Self::FreeSized,
            Kind::Usable => Self::Usable,
            Kind::Give | Kind::Take | Kind::Respawn | Kind::Nothing => return None,
        })
    }
}

/// Writes the action as a message names it.
impl std::fmt::Display for Action {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(self.word())?;
        if let Self::Hook(Hook::Extend(bytes)) = self {
            write!(out, " by {bytes}")?;
        } else if let Some(size) = self.size() {
            write!(out, "{} {size}", if self.resizes() { " to" } else { "" })?;
        }
        if self.align() == Align::NATURAL { Ok(()) } else { write!(out, " aligned to {}", self.align().bytes()) }
    }
}

/// Whether more than one thread has a part in `events`. One that exits is followed by another.
pub(crate) fn has_threads(events: &[Event]) -> bool {
    let ends = |event: &Event| matches!(event.action, Action::Exit | Action::Destructor(_));
    events.iter().any(|event| event.thread != events[0].thread || ends(event))
}

pub(crate) fn count_holds(events: &[Event]) -> usize {
    events.iter().filter(|event| matches!(event.action, Action::Hold(_))).count()
}
