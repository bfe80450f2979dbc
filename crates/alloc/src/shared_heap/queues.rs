//! First-in, first-out queues of blocks, which live in blocks of the heap themselves.
//!
//! ```text
//! directory   | record of queue 0 | record of queue 1 | …
//! record      | serial | references | sent | taken | head | tail | name's length | name | first chunk |
//! chunk       | 128 blocks | next chunk |
//! ```
//!
//! An empty queue has only its record, and a heap with no queue has no directory.

use core::alloc::Layout;
use core::hash::BuildHasher;

use super::errors::SharedError;
use super::format::{DIRECTORY, DIRECTORY_LEN, LAST_SERIAL, LONGEST_NAME, QUEUES, RECORDS};
use super::journal::Witness;
use super::tag::{NO_ONE, Place, Tag};
use super::transaction::Transaction;
use crate::block::header::{NONE, pack, unpack};
use crate::block::store::Store;
use crate::error::abort_corrupt;

pub(super) const DIRECTORY_BYTES: usize = 4 * QUEUES;

/// These are the offsets of a record's words. A removed queue has the serial number `REMOVED`.
pub(super) const SERIAL: usize = 0;
/// How many blocks name this queue: those in it, and those received from it. The record lasts while there are any.
pub(super) const REFERENCES: usize = 4;
/// How many blocks have gone in and come out since the queue was last empty. Both counts may wrap.
pub(super) const SENT: usize = 8;
pub(super) const TAKEN: usize = 12;
/// The chunks that hold the oldest block and the newest.
pub(super) const HEAD: usize = 16;
pub(super) const TAIL: usize = 20;
const NAME_LEN: usize = 24;
const NAME: usize = 32;
pub(super) const FIRST_CHUNK: usize = NAME + LONGEST_NAME;
pub(super) const RECORD_BYTES: usize = FIRST_CHUNK + CHUNK_BYTES;
pub(super) const REMOVED: u32 = 0;

pub(super) const PER_CHUNK: u32 = 128;
pub(super) const NEXT_CHUNK: usize = 4 * PER_CHUNK as usize;
pub(super) const CHUNK_BYTES: usize = NEXT_CHUNK + 4;

/// A queue of a [`SharedHeap`](super::SharedHeap), the same in every process. A later queue of the
/// same name is never mistaken for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Queue {
    pub(super) number: usize,
    serial: u32,
}

impl Queue {
    /// The C library passes a queue as these 64 bits.
    #[doc(hidden)]
    pub fn to_bits(self) -> u64 {
        u64::from(self.serial) << 32 | self.number as u64
    }

    /// The C library passes a queue as these 64 bits.
    #[doc(hidden)]
    pub fn from_bits(bits: u64) -> Self {
        Self { number: bits as u32 as usize, serial: (bits >> 32) as u32 }
    }
}

/// The offset, within its chunk, of the entry for the block that was sent after `count` others.
#[inline]
pub(super) fn entry(count: u32) -> usize {
    4 * (count % PER_CHUNK) as usize
}

/// A name as the record holds it, padded with zeroes.
fn name_words(name: &[u8]) -> impl Iterator<Item = (usize, u64)> {
    (NAME..).step_by(8).zip(name.chunks(8)).map(|(offset, part)| {
        let mut bytes = [0; 8];
        bytes[..part.len()].copy_from_slice(part);
        (offset, u64::from_ne_bytes(bytes))
    })
}

impl<W: Witness> Transaction<'_, W> {
    #[inline]
    pub(super) fn word(&self, offset: usize) -> u32 {
        self.blocks.store.read(offset)
    }

    #[inline]
    fn set_word(&mut self, offset: usize, value: u32) {
        self.blocks.store.write(offset, value);
    }

    /// The record of the queue with this number, removed or not.
    #[inline]
    pub(super) fn record(&self, number: usize) -> Option<usize> {
        if number >= self.control(DIRECTORY_LEN) as usize {
            return None;
        }
        Some(unpack(self.word(unpack(self.control(DIRECTORY)) + 4 * number))).filter(|&at| at != NONE)
    }

    /// The queue with this number, unless it was removed.
    pub(super) fn queue_numbered(&self, number: usize) -> Option<Queue> {
        let serial = self.word(self.record(number)? + SERIAL);
        (serial != REMOVED).then_some(Queue { number, serial })
    }

    #[inline]
    fn record_of(&self, queue: Queue) -> Result<usize, SharedError> {
        let is_it = |&record: &usize| queue.serial != REMOVED && self.word(record + SERIAL) == queue.serial;
        self.record(queue.number).filter(is_it).ok_or(SharedError::NoSuchQueue)
    }

    fn allocate_bookkeeping(&mut self, bytes: usize) -> Result<usize, SharedError> {
        let layout = Layout::from_size_align(bytes, 1).map_err(|_| SharedError::Full)?;
        self.allocate_tagged(layout, Tag::new(NO_ONE, Place::BOOKKEEPING)).ok_or(SharedError::Full)
    }

    /// The queue of this name, which is made if there is none.
    pub(super) fn queue(&mut self, name: &[u8]) -> Result<Queue, SharedError> {
        self.ensure_current_format()?;
        if !(1..=LONGEST_NAME).contains(&name.len()) {
            return Err(SharedError::BadName);
        }
        let has_the_name = |record: usize| {
            self.word(record + NAME_LEN) as usize == name.len()
                && name_words(name).all(|(offset, word)| self.blocks.store.read::<u64>(record + offset) == word)
        };
        let mut named = (0..QUEUES).filter(|&number| self.record(number).is_some_and(has_the_name));
        if let Some(queue) = named.find_map(|number| self.queue_numbered(number)) {
            return Ok(queue);
        }
        let made = self.make_queue(name);
        if made.is_err() {
            self.blocks.store.roll_back();
        }
        made
    }

    fn make_queue(&mut self, name: &[u8]) -> Result<Queue, SharedError> {
        let number = (0..QUEUES).find(|&number| self.record(number).is_none()).ok_or(SharedError::TooManyQueues)?;
        if self.control(RECORDS) == 0 {
            let directory = self.allocate_bookkeeping(DIRECTORY_BYTES)?;
            self.set_control(DIRECTORY, pack(directory));
        }
        let record = self.allocate_bookkeeping(RECORD_BYTES)?;
        let serial = match self.control(LAST_SERIAL) {
            // A random start keeps another heap's queue from passing for one of these.
            0 => std::hash::RandomState::new().hash_one(number) as u32,
            last => last.wrapping_add(1),
        };
        let serial = serial.max(REMOVED + 1);
        self.set_control(LAST_SERIAL, serial);
        self.set_control(RECORDS, self.control(RECORDS) + 1);
        self.set_control(DIRECTORY_LEN, self.control(DIRECTORY_LEN).max(number as u32 + 1));
        self.set_word(unpack(self.control(DIRECTORY)) + 4 * number, pack(record));

        self.set_word(record + SERIAL, serial);
        self.set_word(record + REFERENCES, 0);
        self.set_word(record + NAME_LEN, name.len() as u32);
        for (offset, word) in name_words(name) {
            self.blocks.store.write(record + offset, word);
        }
        self.blocks.store.write(record + SENT, 0u64);
        self.rewind(record);
        Ok(Queue { number, serial })
    }

    /// Makes the record's own chunk the head and the tail.
    fn rewind(&mut self, record: usize) {
        self.set_word(record + HEAD, pack(record + FIRST_CHUNK));
        self.set_word(record + TAIL, pack(record + FIRST_CHUNK));
    }

    pub(super) fn remove_queue(&mut self, queue: Queue) -> Result<(), SharedError> {
        if self.queue_len(queue)? > 0 {
            return Err(SharedError::QueueNotEmpty);
        }
        let record = self.record_of(queue)?;
        self.set_word(record + SERIAL, REMOVED);
        self.drop_if_unused(queue.number, record);
        let event_count = self.blocks.store.preamble().event_count(queue.number);
        if event_count.notify() {
            event_count.wake();
        }
        Ok(())
    }

    /// Notes one more block that names this queue.
    #[inline]
    pub(super) fn add_reference(&mut self, number: usize) {
        let record = self.record(number).unwrap_or_else(|| abort_corrupt());
        self.set_word(record + REFERENCES, self.word(record + REFERENCES).wrapping_add(1));
    }

    /// Notes one block fewer that names this queue.
    #[inline(never)]
    pub(super) fn drop_reference(&mut self, number: usize) {
        let record = self.record(number).unwrap_or_else(|| abort_corrupt());
        self.set_word(record + REFERENCES, self.word(record + REFERENCES).wrapping_sub(1));
        self.drop_if_unused(number, record);
    }

    /// Frees the record of a removed queue that no block names, and the directory with the last record.
    fn drop_if_unused(&mut self, number: usize, record: usize) {
        if self.word(record + SERIAL) != REMOVED || self.word(record + REFERENCES) > 0 {
            return;
        }
        let directory = unpack(self.control(DIRECTORY));
        self.set_word(directory + 4 * number, 0);
        self.free(record);
        self.set_control(RECORDS, self.control(RECORDS).wrapping_sub(1));
        if self.control(RECORDS) == 0 {
            self.set_control(DIRECTORY, 0);
            self.set_control(DIRECTORY_LEN, 0);
            self.free(directory);
        }
    }

    pub(super) fn queue_len(&self, queue: Queue) -> Result<usize, SharedError> {
        let record = self.record_of(queue)?;
        Ok(self.word(record + SENT).wrapping_sub(self.word(record + TAKEN)) as usize)
    }

    /// Puts the block `at`, which no queue or root holds, at the back of the queue. Returns whether the queue's
    /// receivers must be woken.
    #[inline]
    pub(super) fn push(&mut self, queue: Queue, at: usize) -> Result<bool, SharedError> {
        let record = self.record_of(queue)?;
        let sent = self.word(record + SENT);
        let was_empty = sent == self.word(record + TAKEN);
        if !was_empty && entry(sent) == 0 {
            let chunk = self.allocate_bookkeeping(CHUNK_BYTES)?;
            self.set_word(unpack(self.word(record + TAIL)) + NEXT_CHUNK, pack(chunk));
            self.set_word(record + TAIL, pack(chunk));
        }
        self.set_word(unpack(self.word(record + TAIL)) + entry(sent), pack(at));
        self.set_word(record + SENT, sent.wrapping_add(1));
        self.set_holder(at, NO_ONE, Place::queue(queue.number));
        Ok(was_empty && self.blocks.store.preamble().event_count(queue.number).notify())
    }

    /// Gives the block at the front of the queue to `receiver`.
    #[inline]
    pub(super) fn pop(&mut self, queue: Queue, receiver: u16) -> Result<Option<usize>, SharedError> {
        let record = self.record_of(queue)?;
        let (sent, taken) = (self.word(record + SENT), self.word(record + TAKEN));
        if sent == taken {
            return Ok(None);
        }
        let head = unpack(self.word(record + HEAD));
        let at = unpack(self.word(head + entry(taken)));
        let taken = taken.wrapping_add(1);
        let is_in_record = head == record + FIRST_CHUNK;
        if taken == sent {
            // One write clears both counts.
            self.blocks.store.write(record + SENT, 0u64);
            if !is_in_record {
                self.rewind(record);
            }
        } else {
            self.set_word(record + TAKEN, taken);
            if entry(taken) == 0 {
                self.set_word(record + HEAD, self.word(head + NEXT_CHUNK));
            }
        }
        if !is_in_record && unpack(self.word(record + HEAD)) != head {
            self.free(head);
        }
        self.set_holder(at, receiver, Place::queue(queue.number));
        Ok(Some(at))
    }

    /// Puts a received block back in its queue, if it came from one that is still there. Returns whether it did.
    pub(super) fn requeue(&mut self, at: usize) -> Result<bool, SharedError> {
        let Some(queue) = self.tag(at).place.as_queue().and_then(|number| self.queue_numbered(number)) else {
            return Ok(false);
        };
        if self.push(queue, at)? {
            self.blocks.store.preamble().event_count(queue.number).wake();
        }
        Ok(true)
    }
}
