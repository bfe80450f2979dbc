//! The reader's half of the queue's protocol.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::queue::{Queue, Word};

/// Goes through a program's entries in the order of their tickets, until the program ends or replaces itself.
pub(super) struct Cursor<'q, W, E, const CELLS: usize> {
    queue: &'q Queue<W, E, CELLS>,
    /// Tells whether the process will write no more.
    is_over: &'q mut dyn FnMut() -> bool,
    /// Lets the writers get ahead.
    nap: fn(),
    has_ended: bool,
    first_ticket: u64,
    next: u64,
    /// The tickets below this were drawn before the last nap.
    drawn: u64,
}

impl<'q, W: Word, E, const CELLS: usize> Cursor<'q, W, E, CELLS> {
    /// The cells that have been read go back to the writers after at most this many.
    const BATCH: u64 = CELLS.div_ceil(4) as u64;

    pub(super) fn new(queue: &'q Queue<W, E, CELLS>, is_over: &'q mut dyn FnMut() -> bool, nap: fn()) -> Self {
        Self { queue, is_over, nap, has_ended: false, first_ticket: 0, next: 0, drawn: 0 }
    }

    /// Waits for the next entry. No writer changes it while it is borrowed.
    pub(super) fn next_entry(&mut self) -> Option<&E> {
        loop {
            let cell = self.queue.cell(self.next);
            if self.next < self.drawn && cell.stamp.load(Acquire) == self.next + 1 {
                self.next += 1;
                return Some(&cell.entry);
            } else if self.next < self.drawn && self.has_ended {
                // A thread that died between drawing its ticket and filling its cell leaves a hole.
                self.next += 1;
            } else if !self.refresh() {
                return None;
            }
        }
    }

    /// Moves on to the program that an `exec` started, if there is one.
    pub(super) fn follow_exec(&mut self) -> bool {
        let first = self.queue.first_ticket.load(Acquire);
        self.next = self.next.max(first);
        self.drawn = self.drawn.max(first);
        std::mem::replace(&mut self.first_ticket, first) != first
    }

    /// Gives back the cells that have been read, and looks at how far the writers are. Returns whether there can
    /// be more to read.
    fn refresh(&mut self) -> bool {
        let queue = self.queue;
        queue.read.0.store(self.next, Release);
        let had_ended = self.has_ended;
        if !had_ended {
            if self.next < self.drawn || queue.tickets.0.load(Relaxed) < self.next + Self::BATCH / 2 {
                (self.nap)();
            }
            self.has_ended = (self.is_over)();
        }
        // No ticket is read that a new program drew, because this is loaded before the test below.
        let drawn = queue.tickets.0.load(Acquire).min(self.next + Self::BATCH);
        let replaced = queue.first_ticket.load(Acquire) != self.first_ticket;
        self.drawn = if replaced { self.next } else { drawn };
        !replaced && (!had_ended || self.next < self.drawn)
    }
}
