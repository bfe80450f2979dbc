//! Passing blocks on. Each step is one transaction, so a block is always held by exactly one of a
//! participant, a queue and a root.

use core::time::Duration;
use std::time::Instant;

use super::bell::Silence;
use super::journal::Unwatched;
use super::transaction::Transaction;
use super::{Offset, Queue, SharedError, SharedHeap};

/// A block that has just come to this participant from a queue or a root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Received {
    /// Where it is.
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
    /// The first-in, first-out queue called `name`, which is made if there is none. It lasts until it
    /// is removed, and only the heap's size limits its length.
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

    /// Moves a block that this participant holds to the back of `queue`. It never waits.
    ///
    /// # Safety
    /// `block` is live, or a mistake that [is refused](Self::try_free). After a success, it is used
    /// only by whoever receives it.
    #[inline]
    pub unsafe fn send(&self, queue: Queue, block: Offset) -> Result<(), SharedError> {
        self.transaction(|heap| {
            heap.ensure_held(block.block(), self.participant.slot)?;
            heap.push(queue, block.block())
        })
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
        match self.receive_or_listen(queue, false)? {
            Ok(received) => Ok(Some(received)),
            Err(_) if timeout.is_zero() => Ok(None),
            Err(silence) => self.wait_to_receive(queue, timeout, silence),
        }
    }

    #[cold]
    fn wait_to_receive(
        &self,
        queue: Queue,
        timeout: Duration,
        silence: Silence,
    ) -> Result<Option<Received>, SharedError> {
        let (bell, started) = (self.preamble().bell(queue.number), Instant::now());
        bell.spin(silence, timeout);
        loop {
            let left = timeout.saturating_sub(started.elapsed());
            match self.receive_or_listen(queue, !left.is_zero())? {
                Ok(received) => return Ok(Some(received)),
                Err(_) if left.is_zero() => return Ok(None),
                Err(silence) => bell.sleep(silence, left),
            }
        }
    }

    #[inline]
    fn receive_or_listen(&self, queue: Queue, will_sleep: bool) -> Result<Result<Received, Silence>, SharedError> {
        self.transaction(|heap| match heap.pop(queue, self.participant.slot)? {
            Some(at) => Ok(Ok(Received::new(heap, at))),
            None => Ok(Err(self.preamble().bell(queue.number).listen(will_sleep))),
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

    /// What root `slot` shows. What was written before it was published or set can be read. This takes no lock.
    ///
    /// # Panics
    /// If `slot` is not below [`ROOTS`](Self::ROOTS), as for the other root methods.
    pub fn root(&self, slot: usize) -> Option<Offset> {
        Offset::new(self.preamble().roots[slot].get())
    }

    /// Makes root `slot` show an offset. Its block keeps its holder, and is reclaimed with that
    /// one's others: to hand it on, [`publish`](Self::publish) it. A block that was published there is left to no one.
    pub fn set_root(&self, slot: usize, offset: Option<Offset>) {
        assert_is_root(slot);
        _ = self.transaction(|heap| heap.set_root(slot, None, offset.map_or(0, Offset::get)));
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
        self.transaction(|heap| heap.set_root(slot, Some(current), new)).map_err(Offset::new)
    }
}

/// A panic allocates, so it must come before the lock is taken.
#[track_caller]
fn assert_is_root(slot: usize) {
    assert!(slot < SharedHeap::ROOTS, "there are {} roots, so there is none numbered {slot}", SharedHeap::ROOTS);
}
