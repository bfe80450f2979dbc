//! The self-check of holders, queues and roots. Nothing that is read from the heap is trusted.

use super::format::{BOOKMARK, DIRECTORY, DIRECTORY_LEN, QUEUES, RECORDS, ROOTS, SLOTS};
use super::journal::Witness;
use super::offset::Offset;
use super::queues::{
    CHUNK_BYTES, DIRECTORY_BYTES, FIRST_CHUNK, HEAD, NEXT_CHUNK, RECORD_BYTES, REFERENCES, REMOVED, SENT, SERIAL, TAIL,
    TAKEN, entry,
};
use super::tag::{NO_ONE, Place};
use super::transaction::Transaction;
use crate::block::header::{HEADER, NONE, unpack};
use crate::block::verify::Fingerprint;
use crate::error::{Corruption, ensure};

impl<W: Witness> Transaction<'_, W> {
    pub(super) fn verify(&self) -> Result<(), Corruption> {
        self.blocks.verify()?;
        let mut counts = [0; SLOTS];
        let mut references = [0; QUEUES];
        // The blocks whose headers say that a root, a queue or the queues' bookkeeping has them.
        let mut claimed = Fingerprint::default();
        let bookmark = unpack(self.control(BOOKMARK));
        // A program that knows only format 1 does not move the bookmark, and no scan goes on from it then.
        let mut bookmark_is_sound =
            [NONE, self.blocks.end()].contains(&bookmark) || !self.blocks.store.preamble().is_current();
        for (at, _) in self.blocks.headers().filter(|(_, header)| !header.is_free()) {
            let tag = self.tag(at);
            counts[usize::from(tag.slot)] += 1;
            bookmark_is_sound |= at == bookmark;
            if let Some(number) = tag.place.as_queue() {
                references[number] += 1;
            }
            if tag.slot == NO_ONE && tag.place != Place::NOWHERE {
                claimed.add(at);
            } else {
                let is_possible = tag.place == Place::NOWHERE || tag.place.as_queue().is_some();
                ensure(is_possible, "a block has an impossible holder", at)?;
            }
        }
        let counts_agree = (0..).zip(counts).all(|(slot, count)| self.count(slot) == count);
        ensure(counts_agree, "a holder's count differs from its blocks", 0)?;
        ensure(bookmark_is_sound, "the bookmark is not at a used block", bookmark)?;

        let mut found = Fingerprint::default();
        self.verify_roots(&mut found)?;
        self.verify_queues(&references, &mut found)?;
        ensure(found == claimed, "the queues and roots do not hold exactly the blocks that name them", 0)
    }

    /// Makes sure that `place` holds a block of at least `bytes` at `at`, which may then be read.
    fn verify_held(&self, at: usize, place: Place, bytes: usize, found: &mut Fingerprint) -> Result<(), Corruption> {
        let is_large_enough = self.live(at).is_some_and(|header| header.size() - HEADER >= bytes);
        let is_held = is_large_enough && self.tag(at).slot == NO_ONE && self.tag(at).place == place;
        found.add(at);
        ensure(is_held, "a queue or a root has a block that is not its own", at)
    }

    fn verify_roots(&self, found: &mut Fingerprint) -> Result<(), Corruption> {
        for root in 0..ROOTS {
            if let Some(at) = self.published(root) {
                self.verify_held(at, Place::root(root), 0, found)?;
                ensure(self.shown(root) == Offset::of_block(at).get(), "a root does not show its block", at)?;
            }
        }
        Ok(())
    }

    fn verify_queues(&self, references: &[u32; QUEUES], found: &mut Fingerprint) -> Result<(), Corruption> {
        let directory = unpack(self.control(DIRECTORY));
        let most_entries = if directory == NONE { 0 } else { QUEUES };
        ensure(self.control(DIRECTORY_LEN) as usize <= most_entries, "the queues' directory is too long", directory)?;
        if directory != NONE {
            self.verify_held(directory, Place::BOOKKEEPING, DIRECTORY_BYTES, found)?;
        }
        let mut records = 0;
        for (number, &references) in references.iter().enumerate() {
            let Some(record) = self.record(number) else {
                ensure(references == 0, "a block names a queue that does not exist", 0)?;
                continue;
            };
            records += 1;
            self.verify_held(record, Place::BOOKKEEPING, RECORD_BYTES, found)?;
            ensure(self.word(record + REFERENCES) == references, "a queue's count differs from its blocks", record)?;
            self.verify_queue(number, record, found)?;
        }
        ensure(self.control(RECORDS) == records, "the count of queues differs from the directory", directory)
    }

    fn verify_queue(&self, number: usize, record: usize, found: &mut Fingerprint) -> Result<(), Corruption> {
        let (sent, taken) = (self.word(record + SENT), self.word(record + TAKEN));
        let len = sent.wrapping_sub(taken);
        let most = if self.word(record + SERIAL) == REMOVED { 0 } else { self.word(record + REFERENCES) };
        ensure(len <= most, "a queue has an impossible length", record)?;
        let mut chunk = unpack(self.word(record + HEAD));
        let starts_in_record = chunk == record + FIRST_CHUNK;
        ensure(len > 0 || (sent == 0 && starts_in_record), "an empty queue is not at its start", record)?;
        if !starts_in_record {
            self.verify_held(chunk, Place::BOOKKEEPING, CHUNK_BYTES, found)?;
        }
        for index in 0..len {
            let place = entry(taken.wrapping_add(index));
            if index > 0 && place == 0 {
                chunk = unpack(self.word(chunk + NEXT_CHUNK));
                self.verify_held(chunk, Place::BOOKKEEPING, CHUNK_BYTES, found)?;
            }
            self.verify_held(unpack(self.word(chunk + place)), Place::queue(number), 0, found)?;
        }
        ensure(chunk == unpack(self.word(record + TAIL)), "a queue's tail is not its last chunk", record)
    }
}
