//! The memory that a recorded program shares with the recorder. Both are built from this file.
//!
//! A call draws a ticket, which is its place in the one order of all threads, and fills the cell of
//! that number. The cells outlive the program, so a crash loses only the calls that were under way.

use core::ffi::CStr;
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

/// Holds the path of the ring's file.
pub(crate) const VARIABLE: &CStr = c"HEAPQUAKE_RING";
pub(crate) const CELLS: u64 = 1 << 18;

pub(crate) const MALLOC: u32 = 0;
pub(crate) const CALLOC: u32 = 1;
pub(crate) const FREE: u32 = 2;
pub(crate) const BEGIN_REALLOC: u32 = 3;
pub(crate) const END_REALLOC: u32 = 4;
pub(crate) const EXIT: u32 = 5;
/// The kind of an aligned call is this plus the logarithm of its alignment.
pub(crate) const ALIGNED: u32 = 64;

/// A thread says where it is in the word of `activity` that its id leads to. The rest of that word
/// counts its steps, by which the recorder tells that it is running.
pub(crate) const ACTIVITY_WORDS: usize = 256;
pub(crate) const IN_THE_PROGRAM: u64 = 0;
pub(crate) const IN_THE_ALLOCATOR: u64 = 1;
pub(crate) const IN_THE_SHIM: u64 = 2;
pub(crate) const PLACE_MASK: u64 = 3;

/// A process that loaded the shim, and is not recorded.
#[repr(C)]
pub(crate) struct PassedOver {
    pub(crate) process: AtomicU32,
    /// Set if the process is a copy of its parent, and has not started a program of its own.
    pub(crate) is_a_fork: AtomicU32,
    pub(crate) name: [AtomicU8; 16],
}

#[repr(C)]
pub(crate) struct Cell {
    /// Its ticket plus one, stored last and with release.
    pub(crate) stamp: AtomicU64,
    pub(crate) kind: AtomicU32,
    pub(crate) thread: AtomicU32,
    pub(crate) address: AtomicU64,
    pub(crate) size: AtomicU64,
}

#[repr(C, align(128))]
pub(crate) struct Alone<T>(pub(crate) T);

/// All zeroes is its starting state.
#[repr(C)]
pub(crate) struct Ring {
    pub(crate) tickets: Alone<AtomicU64>,
    /// The cells of the tickets below this have been read, which is stored with release.
    pub(crate) read: Alone<AtomicU64>,
    /// The first ticket of the program that the process runs now. An `exec` moves it on.
    pub(crate) first_ticket: AtomicU64,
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
    pub(crate) activity: [Alone<AtomicU64>; ACTIVITY_WORDS],
    pub(crate) cells: Alone<[Cell; CELLS as usize]>,
}
