//! The recorder's end of the ring.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use heapquake_driver::internal::Call;

use super::cursor::Cursor;
use super::ring::{self, CELLS, Entry, Ring};

/// Reading close behind the program would take each cache line from it as it writes.
const NAP: Duration = Duration::from_millis(1);

/// Yields the program's calls in their order, until it ends or replaces itself.
pub(super) struct Reader<'r> {
    cursor: Cursor<'r, AtomicU64, Entry, CELLS>,
    /// The sum of the sizes in this program's calls so far.
    pub(super) requested_bytes: u64,
}

fn decode(entry: &Entry) -> Option<(u32, Call)> {
    let (address, size) = (entry.address.load(Relaxed), entry.size.load(Relaxed));
    let allocate = |align, zeroed| Call::Allocate { address, size, align, zeroed };
    let call = match entry.kind.load(Relaxed) {
        ring::MALLOC => allocate(0, false),
        ring::CALLOC => allocate(0, true),
        ring::FREE => Call::Free { address },
        ring::BEGIN_REALLOC => Call::BeginRealloc { address },
        ring::END_REALLOC => Call::EndRealloc { address, size },
        ring::EXIT => Call::Exit,
        kind => allocate(1u64.checked_shl(kind.checked_sub(ring::ALIGNED)?)?, false),
    };
    Some((entry.thread.load(Relaxed), call))
}

impl<'r> Reader<'r> {
    pub(super) fn new(ring: &'r Ring, is_over: &'r mut dyn FnMut() -> bool) -> Self {
        Self { cursor: Cursor::new(&ring.queue, is_over, || std::thread::sleep(NAP)), requested_bytes: 0 }
    }

    /// Moves on to the program that an `exec` started, if there is one.
    pub(super) fn follow_exec(&mut self) -> bool {
        let is_replaced = self.cursor.follow_exec();
        if is_replaced {
            self.requested_bytes = 0;
        }
        is_replaced
    }

    /// Reads on to the end, so that the process is never left waiting.
    pub(super) fn drain(mut self) {
        while self.by_ref().count() > 0 || self.follow_exec() {}
    }
}

impl Iterator for Reader<'_> {
    type Item = (u32, Call);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let entry = self.cursor.next_entry()?;
            self.requested_bytes = self.requested_bytes.saturating_add(entry.size.load(Relaxed));
            if let Some(call) = decode(entry) {
                return Some(call);
            }
        }
    }
}
