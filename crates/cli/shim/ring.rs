//! The memory that a recorded program shares with the recorder. Both are built from this file.
//!
//! The queue's cells outlive the program, so a crash loses only the calls that were under way.

use core::ffi::CStr;
use core::sync::atomic::{AtomicI64, AtomicU8, AtomicU32, AtomicU64};

use super::queue::{Alone, Queue};

/// Holds the path of the ring's file.
pub(crate) const VARIABLE: &CStr = c"HEAPQUAKE_RING";
pub(crate) const CELLS: usize = 1 << 18;

pub(crate) const MALLOC: u32 = 0;
pub(crate) const CALLOC: u32 = 1;
pub(crate) const FREE: u32 = 2;
pub(crate) const BEGIN_REALLOC: u32 = 3;
pub(crate) const END_REALLOC: u32 = 4;
pub(crate) const EXIT: u32 = 5;
/// The kind of an aligned call is this plus the logarithm of its alignment.
pub(crate) const ALIGNED: u32 = 64;

pub(crate) const TIME_ACCOUNTS: usize = 256;

/// Where the processor time of some threads went, as estimated from a sample of their calls. A thread has the account
/// that its id leads to.
#[repr(C)]
pub(crate) struct TimeAccount {
    /// The calls on small blocks and on large ones, by which the sample is drawn. Threads that share the account
    /// may lose each other's counts, which does no harm.
    pub(crate) calls: [AtomicU64; 2],
    pub(crate) allocator_nanos: AtomicI64,
    pub(crate) recording_nanos: AtomicI64,
}

/// A process that loaded the shim, and is not recorded.
#[repr(C)]
pub(crate) struct PassedOver {
    pub(crate) process: AtomicU32,
    /// Set if the process is a copy of its parent, and has not started a program of its own.
    pub(crate) is_a_fork: AtomicU32,
    pub(crate) name: [AtomicU8; 16],
}

/// One call of the allocator.
#[repr(C)]
pub(crate) struct Entry {
    pub(crate) kind: AtomicU32,
    pub(crate) thread: AtomicU32,
    pub(crate) address: AtomicU64,
    pub(crate) size: AtomicU64,
}

/// All zeroes is its starting state.
#[repr(C)]
pub(crate) struct Ring {
    pub(crate) queue: Queue<AtomicU64, Entry, CELLS>,
    pub(crate) recorder: AtomicU32,
    /// The process that is recorded, once the shim is loaded in it.
    pub(crate) recorded: AtomicU32,
    /// Set from an `exec` until the shim is loaded again, which in a static program is never.
    pub(crate) has_left: AtomicU32,
    /// Set when the program gave up waiting for a cell, and went on unrecorded.
    pub(crate) is_abandoned: AtomicU32,
    /// Set in every ring but the first.
    pub(crate) is_of_a_child: AtomicU32,
    /// Set in the first ring, if each child is to ask for a ring of its own.
    pub(crate) follows_children: AtomicU32,
    /// A child takes this word from 0 to its id, in the upper half. The recorder adds the descriptor of
    /// a new ring in the lower half, and the child clears the word once it has opened that.
    pub(crate) request: AtomicU64,
    /// How many processes were passed over. The table has the first of them.
    pub(crate) passed_over_count: AtomicU32,
    pub(crate) passed_over: [PassedOver; 4096],
    pub(crate) time_accounts: [Alone<TimeAccount>; TIME_ACCOUNTS],
}
