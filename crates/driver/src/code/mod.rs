//! The allocator's machine code: where it lies, breakpoints on it, and names for its addresses.

pub(crate) mod behind;
pub(crate) mod breakpoints;
#[cfg(feature = "full")]
pub(crate) mod dispatch;
pub(crate) mod elf;
pub(crate) mod exchange;
#[cfg_attr(not(feature = "full"), path = "no_lines.rs")]
mod lines;
pub(crate) mod map;
pub(crate) mod names;
#[cfg(feature = "full")]
pub(crate) mod sampler;
pub(crate) mod sanitizer;
pub(crate) mod trap;

/// All that depends on the processor.
#[cfg_attr(not(all(target_arch = "x86_64", target_pointer_width = "64")), path = "unsupported.rs")]
pub(crate) mod machine;
/// The part of that which explains slow calls.
#[cfg(feature = "full")]
#[cfg_attr(not(all(target_arch = "x86_64", target_pointer_width = "64")), path = "no_waits.rs")]
pub(crate) mod waits;

/// Where a signal found a thread.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Probe {
    /// Whether the thread is asleep in the kernel, yielding, or in a spin loop's `pause`.
    pub(crate) is_waiting: bool,
    /// Whether the instruction, or the one before it, is a system call.
    pub(crate) is_at_a_system_call: bool,
    pub(crate) instruction: usize,
    /// A hash of the registers that a spin loop leaves alone, and any other loop changes.
    pub(crate) registers: u64,
}

/// What is needed of an instruction to follow the code, and to choose where a thread is preempted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Instruction {
    pub(crate) address: u64,
    pub(crate) flow: Flow,
    pub(crate) access: Access,
    /// An address that the instruction computes or loads from, which may be that of a function or of a table of them.
    pub(crate) mentions: Option<u64>,
    /// The operands, if the instruction is a compare-and-swap of one word.
    pub(crate) exchange: Option<exchange::Exchange>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flow {
    Next,
    /// The instruction only fills the space between blocks.
    Padding,
    Branch(u64),
    Jump(u64),
    Call(u64),
    /// A jump to the function whose address is stored at this one.
    JumpThrough(u64),
    CallThrough(u64),
    /// A jump to an address that is computed, as from a table.
    JumpAnywhere,
    CallAnywhere,
    End,
}

/// What an instruction does to memory that other threads can see.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Access {
    None,
    Read,
    Write,
    /// The instruction reads and writes in one step.
    Atomic,
}
