//! The recorder's end of the ring.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;

use heapquake_driver::internal::Call;

use super::ring::{self, CELLS, Cell, Ring};

/// Reading close behind the program would take each cache line from it as it writes.
const NAP: Duration = Duration::from_millis(1);

/// Yields the program's calls in their order, until it ends or replaces itself.
pub(super) struct Reader<'r> {
    ring: &'r Ring,
    /// Tells whether the process will write no more.
    is_over: &'r mut dyn FnMut() -> bool,
    has_ended: bool,
    first_ticket: u64,
    next: u64,
    /// The tickets below this were drawn before the last nap.
    drawn: u64,
}

fn decode(cell: &Cell) -> Option<(u32, Call)> {
    let (address, size) = (cell.address.load(Relaxed), cell.size.load(Relaxed));
    let allocate = |align, zeroed| Call::Allocate { address, size, align, zeroed };
    let call = match cell.kind.load(Relaxed) {
        ring::MALLOC => allocate(0, false),
        ring::CALLOC => allocate(0, true),
        ring::FREE => Call::Free { address },
        ring::BEGIN_REALLOC => Call::BeginRealloc { address },
        ring::END_REALLOC => Call::EndRealloc { address, size },
        ring::EXIT => Call::Exit,
        kind => allocate(1u64.checked_shl(kind.checked_sub(ring::ALIGNED)?)?, false),
    };
    Some((cell.thread.load(Relaxed), call))
}

impl<'r> Reader<'r> {
    pub(super) fn new(ring: &'r Ring, is_over: &'r mut dyn FnMut() -> bool) -> Self {
        Self { ring, is_over, has_ended: false, first_ticket: 0, next: 0, drawn: 0 }
    }

    /// Moves on to the program that an `exec` started, if there is one.
    pub(super) fn follow_exec(&mut self) -> bool {
        let first = self.ring.first_ticket.load(Acquire);
        (self.next, self.drawn) = (self.next.max(first), self.drawn.max(first));
        std::mem::replace(&mut self.first_ticket, first) != first
    }

    /// Reads on to the end, so that the process is never left waiting.
    pub(super) fn drain(mut self) {
        while self.by_ref().count() > 0 || self.follow_exec() {}
    }

    /// Looks at the program and at what it has drawn. Returns whether there can be more to read.
    fn look_up(&mut self) -> bool {
        self.ring.read.0.store(self.next, Release);
        let had_ended = self.has_ended;
        if !had_ended {
            if self.next < self.drawn || self.ring.tickets.0.load(Relaxed) < self.next + CELLS / 8 {
                std::thread::sleep(NAP);
            }
            self.has_ended = (self.is_over)();
        }
        // No ticket is read that a new program drew, because this is loaded before the test below.
        let drawn = self.ring.tickets.0.load(Acquire).min(self.next + CELLS / 4);
        let replaced = self.ring.first_ticket.load(Acquire) != self.first_ticket;
        self.drawn = if replaced { self.next } else { drawn };
        !replaced && (!had_ended || self.next < self.drawn)
    }
}

impl Iterator for Reader<'_> {
    type Item = (u32, Call);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let cell = &self.ring.cells.0[(self.next % CELLS) as usize];
            let is_filled = self.next < self.drawn && cell.stamp.load(Acquire) == self.next + 1;
            // A thread that died between drawing its ticket and filling its cell leaves a hole.
            if is_filled || (self.has_ended && self.next < self.drawn) {
                self.next += 1;
                if let Some(call) = is_filled.then(|| decode(cell)).flatten() {
                    return Some(call);
                }
            } else if !self.look_up() {
                return None;
            }
        }
    }
}
