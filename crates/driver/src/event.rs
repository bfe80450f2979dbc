//! Operations in one global order: what scripts and traces are made of.

use serde::{Deserialize, Serialize};

use crate::call::{Align, Call, Function, Role};

/// One operation by one thread. A `name` is a small number that stands for a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Event {
    pub(crate) thread: u32,
    pub(crate) name: u32,
    pub(crate) action: Action,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Action {
    /// A call on the block that the event names.
    Call(Call),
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
    Refuse(InjectedFailure),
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
pub(crate) struct InjectedFailure {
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
    pub(crate) const FREE: Self = Self::request(Function::FREE, 0, Align::NATURAL);
    pub(crate) const FREE_SIZED: Self = Self::request(Function::named("free_sized"), 0, Align::NATURAL);
    pub(crate) const USABLE: Self = Self::request(Function::named("usable"), 0, Align::NATURAL);

    /// Whether the action only holds or resumes a thread, and so is no operation of that thread's own.
    pub(crate) fn is_scheduling(self) -> bool {
        matches!(self, Self::Hold(_) | Self::Resume)
    }

    #[inline]
    pub(crate) const fn request(function: Function, size: u64, align: Align) -> Self {
        Self::Call(Call::new(function, size, align))
    }

    pub(crate) fn malloc(size: u64) -> Self {
        Self::request(Function::MALLOC, size, Align::NATURAL)
    }

    pub(crate) fn malloc_aligned(size: u64, align: Align) -> Self {
        Self::request(Function::MALLOC, size, align)
    }

    pub(crate) fn calloc(size: u64) -> Self {
        Self::request(Function::CALLOC, size, Align::NATURAL)
    }

    pub(crate) fn calloc_array(count: u64, size: u64) -> Self {
        Self::Call(Call::product(Function::CALLOC, count, size))
    }

    pub(crate) fn realloc(size: u64) -> Self {
        Self::request(Function::REALLOC, size, Align::NATURAL)
    }

    #[inline]
    pub(crate) fn call(self) -> Option<Call> {
        if let Self::Call(call) = self { Some(call) } else { None }
    }

    #[inline]
    pub(crate) fn function(self) -> Option<Function> {
        self.call().map(|call| call.function)
    }

    #[inline]
    pub(crate) fn allocates(self) -> bool {
        self.call().is_some_and(|call| call.role() == Role::Allocate)
    }

    pub(crate) fn resizes(self) -> bool {
        self.call().is_some_and(|call| matches!(call.role(), Role::Realloc | Role::Resize))
    }

    #[inline]
    pub(crate) fn frees(self) -> bool {
        self.call().is_some_and(|call| call.role() == Role::Free)
    }

    pub(crate) fn has_name(self) -> bool {
        self.call().is_some()
    }

    /// Whether threads that run freely cannot play it.
    pub(crate) fn needs_order(self) -> bool {
        !matches!(self, Self::Call(_) | Self::Exit | Self::Merge | Self::Shrink | Self::Print)
    }

    pub(crate) fn is_operator(self) -> bool {
        self.call().is_some_and(Call::is_operator)
    }

    /// The bytes asked for.
    #[inline]
    pub(crate) fn size(self) -> Option<u64> {
        self.call()?.size()
    }

    pub(crate) fn with_size(self, size: u64) -> Self {
        self.call().map_or(self, |call| Self::Call(call.with_size(size)))
    }

    pub(crate) fn align(self) -> Align {
        self.call().map_or(Align::NATURAL, |call| call.align)
    }

    pub(crate) fn with_align(self, align: Align) -> Self {
        self.call().map_or(self, |call| Self::Call(call.with_align(align)))
    }

    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Call(call) => call.function.word(),
            Self::Hook(Hook::Extend(_)) => "extend",
            Self::Hook(Hook::Reset) => "reset",
            Self::Hook(Hook::Operation { .. }) => "operation",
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
}

/// Writes the action as a message names it.
impl std::fmt::Display for Action {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Call(call) => call.fmt(out),
            Self::Hook(Hook::Extend(bytes)) => write!(out, "extend by {bytes}"),
            other => out.write_str(other.word()),
        }
    }
}

/// Whether more than one thread has a part in `events`. One that exits is followed by another.
pub(crate) fn has_threads(events: &[Event]) -> bool {
    let ends = |event: &Event| matches!(event.action, Action::Exit | Action::Destructor(_));
    events.iter().any(|event| event.thread != events[0].thread || ends(event))
}

pub(crate) fn count_preemptions(events: &[Event]) -> usize {
    events.iter().filter(|event| matches!(event.action, Action::Hold(_))).count()
}
