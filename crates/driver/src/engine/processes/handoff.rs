//! Handing blocks from one worker's process to another's, through a shared heap's queues.
//!
//! Each channel has a ledger outside the heap, in which the sender announces a block before it sends
//! it. So a block that the heap loses, repeats or reorders is noticed, whoever is killed and when.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use heapquake_alloc::{Offset, Queue, Received, SharedError, SharedHeap};

use crate::call::Align;
use crate::engine::channel::{Ends, Halt};
use crate::engine::observer::{Checked, Held, Observer};
use crate::engine::pattern::Pattern;
use crate::engine::rules::{bytes, fault};
use crate::fault::FaultKind;
use crate::plan::ThreadProgram;
use crate::system::watch::{Shareable, Watch};

const LEDGER_ENTRIES: u64 = 1 << 13;
/// A block may never come, if its allocation failed. The receiver then goes on without it.
const RECEIVE_TIMEOUT: Duration = Duration::from_millis(50);
const WAIT_FOR_ROOM: Duration = Duration::from_micros(50);

struct Entry {
    offset: AtomicU64,
    /// The bytes of this block and of all before it.
    bytes_so_far: AtomicU64,
}

/// The blocks from `taken` up to `announced` are in the queue, or on their way in or out.
struct Ledger {
    announced: AtomicU64,
    entries: [Entry; LEDGER_ENTRIES as usize],
    taken: AtomicU64,
}

// SAFETY: a ledger holds only atomics.
unsafe impl Shareable for Ledger {}

impl Ledger {
    fn entry(&self, number: u64) -> &Entry {
        &self.entries[(number % LEDGER_ENTRIES) as usize]
    }

    fn bytes_before(&self, number: u64) -> u64 {
        number.checked_sub(1).map_or(0, |last| self.entry(last).bytes_so_far.load(Relaxed))
    }

    fn under_way(&self) -> std::ops::Range<u64> {
        self.taken.load(Acquire)..self.announced.load(Acquire)
    }

    fn is_among(&self, number: u64, blocks: &[Offset]) -> bool {
        let offset = self.entry(number).offset.load(Relaxed);
        blocks.iter().any(|block| block.get() == offset)
    }
}

/// One of the plan's channels.
pub(super) struct Route {
    queue: Queue,
    ledger: Watch<Ledger>,
    capacity: u64,
    /// Whether blocks carry a pattern.
    verifies: bool,
}

impl Route {
    pub(super) fn new(heap: &SharedHeap, channel: usize, capacity: usize, verifies: bool) -> std::io::Result<Self> {
        let queue = heap.queue(&channel.to_string()).map_err(std::io::Error::other)?;
        Ok(Self { queue, ledger: Watch::new()?, capacity: (capacity as u64).min(LEDGER_ENTRIES / 2), verifies })
    }

    pub(super) fn delivered(&self) -> u64 {
        self.ledger.taken.load(Relaxed)
    }

    pub(super) fn bytes_under_way(&self) -> u64 {
        let numbers = self.ledger.under_way();
        self.ledger.bytes_before(numbers.end).saturating_sub(self.ledger.bytes_before(numbers.start))
    }

    /// A killed sender that still holds the last block that it announced never sent it.
    pub(super) fn settle_with_dead_sender(&self, its_blocks: &[Offset]) {
        if let Some(last) = self.ledger.under_way().next_back()
            && self.ledger.is_among(last, its_blocks)
        {
            self.ledger.announced.store(last, Release);
        }
    }

    /// A killed receiver that holds the next block that it was to get has received it.
    pub(super) fn settle_with_dead_receiver(&self, its_blocks: &[Offset]) {
        if let Some(next) = self.ledger.under_way().next()
            && self.ledger.is_among(next, its_blocks)
        {
            self.ledger.taken.store(next + 1, Release);
        }
    }

    /// Frees what is left in the queue, and removes it. No worker is running.
    pub(super) fn drain(&self, heap: &SharedHeap) -> Checked {
        while let Some((_, received)) = self.receive(heap, Duration::ZERO)? {
            // SAFETY: the block was just received.
            unsafe { heap.free(received.block) };
        }
        let lost = self.ledger.under_way().count();
        if lost > 0 {
            return fault(FaultKind::Accounting, format!("{lost} blocks were sent, and are in no queue"));
        }
        heap.remove_queue(self.queue).or_else(refused)
    }

    /// Receives the next block, and checks it against the ledger.
    fn receive(&self, heap: &SharedHeap, timeout: Duration) -> Checked<Option<(*mut u8, Received)>> {
        let Some(received) = heap.receive_timeout(self.queue, timeout).or_else(refused)? else { return Ok(None) };
        let offset = received.block.get();
        let numbers = self.ledger.under_way();
        let number = numbers.start;
        let is_due = !numbers.is_empty()
            && self.ledger.is_among(number, &[received.block])
            && self.ledger.bytes_before(number) + received.len as u64 == self.ledger.bytes_before(number + 1);
        let Some(start) = heap.pointer(received.block).filter(|_| is_due) else {
            let message = format!("a queue gave {} bytes at {offset:#x}, which were not sent next", received.len);
            return fault(FaultKind::Accounting, message);
        };
        self.ledger.taken.store(number + 1, Release);
        // SAFETY: the block is now ours, with that length.
        let contents = unsafe { bytes(start.as_ptr(), 0..received.len) };
        let pattern = Pattern::new(number, offset as usize);
        if self.verifies && !pattern.matches(contents) {
            let how = pattern.describe_mismatch(contents, offset as usize, 0);
            return fault(FaultKind::Corruption, format!("a block changed while it was in a queue: {how}"));
        }
        Ok(Some((start.as_ptr(), received)))
    }
}

fn refused<T>(error: SharedError) -> Checked<T> {
    fault(FaultKind::Accounting, format!("a sound hand-off was refused: {error}"))
}

/// One worker's ends of the routes. A profile's thread has at most one each way.
pub(super) struct Handoff<'a> {
    heap: &'a SharedHeap,
    outgoing: Option<&'a Route>,
    incoming: Option<&'a Route>,
    stop: &'a AtomicBool,
}

impl<'a> Handoff<'a> {
    pub(super) fn new(
        heap: &'a SharedHeap,
        program: &ThreadProgram,
        routes: &'a [Route],
        stop: &'a AtomicBool,
    ) -> Self {
        let route = |channels: &[usize]| channels.first().map(|&channel| &routes[channel]);
        Self { heap, outgoing: route(&program.outgoing), incoming: route(&program.incoming), stop }
    }

    /// A thread that also receives never waits. Each replaced worker puts more blocks into its ring,
    /// and all would soon be waiting for each other.
    fn wait_for_room(&self, route: &Route) -> bool {
        loop {
            let numbers = route.ledger.under_way();
            if numbers.end.saturating_sub(numbers.start) < route.capacity {
                return true;
            }
            if self.incoming.is_some() || self.stop.load(Relaxed) {
                return false;
            }
            std::thread::sleep(WAIT_FOR_ROOM);
        }
    }
}

impl<O: Observer> Ends<O> for Handoff<'_> {
    /// Sends the block in `slot`, or frees it if there is no room.
    fn give(&mut self, _: usize, observer: &mut O, slot: &mut Held<O::Note>) -> Result<(), Halt> {
        let held = std::mem::replace(slot, Held::empty());
        let block = std::ptr::NonNull::new(held.start).and_then(|start| self.heap.offset(start));
        let (Some(block), Some(route)) = (block, self.outgoing) else { return Ok(()) };
        // SAFETY: the block is live, and its slot has been emptied.
        unsafe {
            observer.releasing(&held)?;
            if !self.wait_for_room(route) {
                return Ok(self.heap.try_free(block).or_else(refused)?);
            }
            let ledger = &route.ledger;
            let number = route.ledger.announced.load(Relaxed);
            if route.verifies {
                Pattern::new(number, block.get() as usize).fill(held.start, held.size());
            }
            ledger.entry(number).offset.store(block.get(), Relaxed);
            ledger.entry(number).bytes_so_far.store(ledger.bytes_before(number) + held.size() as u64, Relaxed);
            ledger.announced.store(number + 1, Release);
            match self.heap.send(route.queue, block) {
                Err(SharedError::Full) => {
                    ledger.announced.store(number, Release);
                    Ok(self.heap.try_free(block).or_else(refused)?)
                }
                sent => Ok(sent.or_else(refused)?),
            }
        }
    }

    /// The next block. It is empty if none comes.
    fn take(&mut self, _: usize, observer: &mut O) -> Result<Held<O::Note>, Halt> {
        let timeout = if self.stop.load(Relaxed) { Duration::ZERO } else { RECEIVE_TIMEOUT };
        let Some(route) = self.incoming else { return Ok(Held::empty()) };
        let Some((start, received)) = route.receive(self.heap, timeout)? else { return Ok(Held::empty()) };
        let mut held = Held::new(start, received.len, Align::NATURAL);
        // SAFETY: the block was just received, with that length.
        unsafe { observer.allocated(&mut held, received.len, false)? };
        Ok(held)
    }
}

#[cfg(test)]
mod tests {
    use std::alloc::Layout;

    use super::*;
    use crate::engine::count::Count;
    use crate::plan::Touch;

    /// The kind of fault that draining finds, after three blocks are given and `meddle` has run.
    fn fault_after(meddle: impl FnOnce(&SharedHeap, Queue, *mut u8)) -> Option<FaultKind> {
        let heap = SharedHeap::anonymous(1 << 20).unwrap();
        let routes = [Route::new(&heap, 0, 8, true).unwrap()];
        let stop = AtomicBool::new(false);
        let mut handoff =
            Handoff::new(&heap, &ThreadProgram { outgoing: vec![0], ..ThreadProgram::default() }, &routes, &stop);
        let starts = [(); 3].map(|()| {
            let start = heap.pointer(heap.allocate(Layout::new::<[u8; 40]>()).unwrap()).unwrap().as_ptr();
            assert!(handoff.give(0, &mut Count(Touch::default()), &mut Held::new(start, 40, Align::NATURAL)).is_ok());
            start
        });
        meddle(&heap, routes[0].queue, starts[1]);
        routes[0].drain(&heap).err().map(|fault| fault.kind)
    }

    #[test]
    fn a_block_that_is_lost_reordered_or_changed_is_a_fault() {
        let lose_all = |heap: &SharedHeap, queue, _| (0..3).for_each(|_| _ = heap.receive(queue).unwrap());
        // SAFETY: the block was just received.
        let rotate =
            |heap: &SharedHeap, queue, _| unsafe { heap.send(queue, heap.receive(queue).unwrap().block).unwrap() };
        // SAFETY: the block is live, and no other thread has it.
        let change = |_: &SharedHeap, _, start: *mut u8| unsafe { *start ^= 1 };
        assert_eq!(
            [fault_after(|_, _, _| ()), fault_after(lose_all), fault_after(rotate), fault_after(change)],
            [None, Some(FaultKind::Accounting), Some(FaultKind::Accounting), Some(FaultKind::Corruption)]
        );
    }
}
