//! Passing blocks on. Each step is one transaction, so a block is always held by exactly one of a
//! participant, a queue and a root.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;
use core::time::Duration;
use std::time::Instant;

use super::errors::SharedError;
use super::event_count::WaitKey;
use super::format::{CONTROL, PUBLISHED};
use super::handle::SharedHeap;
use super::journal::Unwatched;
use super::offset::Offset;
use super::queues::Queue;
use super::transaction::Transaction;

/// A block that has just come to this participant from a queue or a root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Received {
    /// Where the block is.
    pub block: Offset,
    /// The size that it was allocated or last resized with.
    pub len: usize,
}

impl Received {
    #[inline]
    fn new(heap: &Transaction<Unwatched>, at: usize) -> Self {
        Self { block: Offset::of_block(at), len: heap.len_of(at) }
    }
}

impl SharedHeap {
    /// The first-in, first-out queue called `name`, which is made if there is none. A queue lasts until it is
    /// removed, and only the heap's size limits its length.
    pub fn queue(&self, name: &str) -> Result<Queue, SharedError> {
        self.transaction(|heap| heap.queue(name.as_bytes()))
    }

    /// How many blocks wait in `queue`.
    pub fn queue_len(&self, queue: Queue) -> Result<usize, SharedError> {
        self.transaction(|heap| heap.queue_len(queue))
    }

    /// Removes an empty queue. Those that wait on it get [`SharedError::NoSuchQueue`].
    pub fn remove_queue(&self, queue: Queue) -> Result<(), SharedError> {
        self.transaction(|heap| heap.remove_queue(queue))
    }

    /// Moves a block that this participant holds to the back of `queue`. The call never waits.
    ///
    /// A long queue needs room in the heap. After [`SharedError::Full`] the block is still ours, and
    /// can be sent once some have been received.
    ///
    /// # Safety
    /// `block` is live, or a mistake that [is refused](Self::try_free). After a success, it is used
    /// only by whoever receives it.
    #[inline]
    pub unsafe fn send(&self, queue: Queue, block: Offset) -> Result<(), SharedError> {
        let has_sleepers = self.transaction(|heap| {
            heap.ensure_held(block.block(), self.participant.slot)?;
            heap.push(queue, block.block())
        })?;
        if has_sleepers {
            self.preamble().event_count(queue.number).wake();
        }
        Ok(())
    }

    /// Waits for the block at the front of `queue`, which this participant then holds.
    pub fn receive(&self, queue: Queue) -> Result<Received, SharedError> {
        loop {
            if let Some(received) = self.receive_timeout(queue, Duration::MAX)? {
                return Ok(received);
            }
        }
    }

    /// Like [`receive`](Self::receive), but gives up after `timeout`. With zero, it does not wait.
    #[inline]
    pub fn receive_timeout(&self, queue: Queue, timeout: Duration) -> Result<Option<Received>, SharedError> {
        match self.receive_or_prepare_wait(queue, false)? {
            Ok(received) => Ok(Some(received)),
            Err(_) if timeout.is_zero() => Ok(None),
            Err(key) => self.wait_to_receive(queue, timeout, key),
        }
    }

    #[cold]
    fn wait_to_receive(&self, queue: Queue, timeout: Duration, key: WaitKey) -> Result<Option<Received>, SharedError> {
        let event_count = self.preamble().event_count(queue.number);
        let started = Instant::now();
        self.spinner.spin(event_count, key, timeout);
        let time_left = || timeout.saturating_sub(started.elapsed());
        event_count.wait_for(time_left, |will_sleep| self.receive_or_prepare_wait(queue, will_sleep))
    }

    /// Takes the block at the front of `queue`. If there is none, the inner error is the key to wait with.
    #[inline]
    fn receive_or_prepare_wait(
        &self,
        queue: Queue,
        will_sleep: bool,
    ) -> Result<Result<Received, WaitKey>, SharedError> {
        self.transaction(|heap| match heap.pop(queue, self.participant.slot)? {
            Some(at) => Ok(Ok(Received::new(heap, at))),
            None => Ok(Err(self.preamble().event_count(queue.number).prepare_wait(will_sleep))),
        })
    }

    /// Moves a block that this participant holds to the empty root `slot`. Any process can then find
    /// it with [`root`](Self::root), and it stays until one [takes](Self::take) it.
    ///
    /// # Safety
    /// `block` is live, or a mistake that [is refused](Self::try_free).
    pub unsafe fn publish(&self, slot: usize, block: Offset) -> Result<(), SharedError> {
        assert_is_root(slot);
        self.transaction(|heap| heap.publish(slot, block.block(), self.participant.slot))
    }

    /// Empties root `slot`. This participant then holds the block that was published there.
    pub fn take(&self, slot: usize) -> Result<Option<Received>, SharedError> {
        assert_is_root(slot);
        self.transaction(|heap| Ok(heap.take(slot, self.participant.slot)?.map(|at| Received::new(heap, at))))
    }

    /// What root `slot` shows. What was written before it was published or set can be read.
    ///
    /// # Panics
    /// If `slot` is not below [`ROOTS`](Self::ROOTS), as for the other root methods.
    pub fn root(&self, slot: usize) -> Option<Offset> {
        if self.preamble().mutex.is_abandoned() {
            // Until recovery, the root may not show the block that it holds.
            self.transaction(|_| ());
        }
        Offset::new(self.preamble().roots[slot].get())
    }

    /// Makes root `slot` show an offset. Its block keeps its holder, and is reclaimed with that
    /// one's others: to hand it on, [`publish`](Self::publish) it. A block that was published there is left to no one.
    pub fn set_root(&self, slot: usize, offset: Option<Offset>) {
        let mut current = self.root(slot);
        while let Err(shown) = self.compare_exchange_root(slot, current, offset) {
            current = shown;
        }
    }

    /// [Sets](Self::set_root) root `slot` to `new` if it shows `current`. Otherwise the error is what it shows.
    pub fn compare_exchange_root(
        &self,
        slot: usize,
        current: Option<Offset>,
        new: Option<Offset>,
    ) -> Result<(), Option<Offset>> {
        assert_is_root(slot);
        let [current, new] = [current, new].map(|offset| offset.map_or(0, Offset::get));
        let root = &self.preamble().roots[slot];
        let shown = root.get();
        let exchanged = if self.root_holds_a_block(slot) {
            self.transaction(|heap| heap.exchange_root(slot, current, new))
        } else if shown == current {
            // If a block has been published since that look, the root shows another offset and this fails.
            root.compare_exchange(current, new).map(drop)
        } else {
            Err(shown)
        };
        exchanged.map_err(Offset::new)
    }

    fn root_holds_a_block(&self, slot: usize) -> bool {
        let word = self.mapping.pointer(CONTROL + 4 * (PUBLISHED + slot)).cast();
        // SAFETY: the word is in the mapping and aligned, and is only ever written whole.
        unsafe { AtomicU32::from_ptr(word.as_ptr()) }.load(Relaxed) != 0
    }
}

/// A panic allocates, so this check must come before the lock is taken.
#[track_caller]
fn assert_is_root(slot: usize) {
    assert!(slot < SharedHeap::ROOTS, "there are {} roots, so there is none numbered {slot}", SharedHeap::ROOTS);
}
