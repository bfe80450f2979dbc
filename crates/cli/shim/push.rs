//! The writers' half of the queue's protocol.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::queue::{Queue, Word};

/// A writer prefetches the cell that lies this many tickets ahead of its own.
const PREFETCH_DISTANCE: u64 = 16;

impl<W: Word, E, const CELLS: usize> Queue<W, E, CELLS> {
    /// Tells the reader that the next ticket is a new program's first. No other thread may be writing.
    pub(crate) fn begin_program(&self) {
        self.first_ticket.store(self.tickets.0.load(Relaxed), Release);
    }

    /// Whether the reader has finished with the entry that was last in the cell of `ticket`.
    #[inline]
    pub(crate) fn has_room_for(&self, ticket: u64) -> bool {
        ticket < self.read.0.load(Acquire) + CELLS as u64
    }

    /// Draws a ticket, and has `fill` write its entry. If the queue is full, `wait_for_room` is given the ticket
    /// first. Returns false, with the cell left as it was, if there is still no room after that.
    #[inline]
    pub(crate) fn push(&self, wait_for_room: impl FnOnce(u64), fill: impl FnOnce(&E)) -> bool {
        // If one call happens before another, its ticket is the lower. Whoever sees a ticket also sees
        // the `first_ticket` of the program that drew it.
        let ticket = self.tickets.0.fetch_add(1, Release);
        if !self.has_room_for(ticket) {
            wait_for_room(ticket);
            if !self.has_room_for(ticket) {
                return false;
            }
        }
        prefetch_for_writing(self.cell(ticket + PREFETCH_DISTANCE));
        let cell = self.cell(ticket);
        fill(&cell.entry);
        cell.stamp.store(ticket + 1, Release);
        true
    }
}

/// Drawing a ticket waits for all earlier stores, so a store should not miss the cache.
#[inline]
fn prefetch_for_writing<T>(_place: &T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch changes nothing, and cannot fault.
    unsafe {
        core::arch::asm!("prefetchw [{}]", in(reg) _place, options(nostack, readonly, preserves_flags));
    }
}
