//! The queue inside the ring: many threads write to it, and the recorder reads it.
//!
//! A writer draws a ticket, which is its place in the one order of all threads, and fills the cell of that
//! number. `shim/push.rs` is the writers' half of the protocol, and `src/recorder/cursor.rs` the reader's.
//! Both are generic over the atomic word and the number of cells, so that loom can run them.

use core::sync::atomic::{AtomicU64, Ordering};

pub(crate) trait Word {
    fn load(&self, order: Ordering) -> u64;
    fn store(&self, value: u64, order: Ordering);
    #[allow(dead_code, reason = "the recorder draws no tickets")]
    fn fetch_add(&self, value: u64, order: Ordering) -> u64;
}

impl Word for AtomicU64 {
    #[inline]
    fn load(&self, order: Ordering) -> u64 {
        Self::load(self, order)
    }

    #[inline]
    fn store(&self, value: u64, order: Ordering) {
        Self::store(self, value, order);
    }

    #[inline]
    fn fetch_add(&self, value: u64, order: Ordering) -> u64 {
        Self::fetch_add(self, value, order)
    }
}

/// A value that shares its cache line with nothing else.
#[repr(C, align(128))]
pub(crate) struct Alone<T>(pub(crate) T);

#[repr(C)]
pub(crate) struct Cell<W, E> {
    /// The entry's ticket plus one, stored after the entry and with release.
    pub(crate) stamp: W,
    pub(crate) entry: E,
}

/// All zeroes is its starting state.
#[repr(C)]
pub(crate) struct Queue<W, E, const CELLS: usize> {
    /// The next ticket to be drawn.
    pub(crate) tickets: Alone<W>,
    /// The cells of the tickets below this have been read, which is stored with release.
    pub(crate) read: Alone<W>,
    /// The first ticket of the program that the process runs now. An `exec` moves it on.
    pub(crate) first_ticket: W,
    pub(crate) cells: Alone<[Cell<W, E>; CELLS]>,
}

impl<W, E, const CELLS: usize> Queue<W, E, CELLS> {
    #[inline]
    pub(crate) fn cell(&self, ticket: u64) -> &Cell<W, E> {
        &self.cells.0[(ticket % CELLS as u64) as usize]
    }
}
