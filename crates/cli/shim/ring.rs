//! The memory that a recorded program shares with the recorder. Both are built from this file.
//!
//! A call draws a ticket, which is its place in the one order of all threads, and fills the cell of
//! that number. The cells outlive the program, so a crash loses only the calls that were under way.

use core::ffi::CStr;
use core::sync::atomic::{AtomicU32, AtomicU64};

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
    /// How many other programs loaded the shim, and were not recorded.
    pub(crate) children: AtomicU32,
    pub(crate) cells: Alone<[Cell; CELLS as usize]>,
}
