//! Who holds which blocks, and what becomes of those of the dead.

use std::vec::Vec;

use super::errors::SharedError;
use super::format::{QUEUES, SLOTS};
use super::handle::SharedHeap;
use super::journal::Unwatched;
use super::offset::Offset;
use super::participants::Participant;
use super::participants::slots;
use super::presence;
use super::scan::{EachBlockOf, Search, empty_slot, scan};
use super::tag::{NO_ONE, Place, Tag};
use super::transaction::Transaction;

impl SharedHeap {
    /// This handle, as the others know it.
    pub fn participant(&self) -> Participant {
        self.participant
    }

    /// The participants that ended without dropping their handle, and still hold blocks. A process that is only
    /// stopped is not among them.
    pub fn dead_participants(&self) -> Vec<Participant> {
        // Nothing is allocated under the lock, since this heap may be the global allocator.
        let mut holders = Vec::with_capacity(SLOTS);
        self.transaction(|heap| holders.extend(heap.unclosed_holders()));
        holders.retain(|&holder| self.is_gone(holder));
        // A participant that is gone may have closed since the first look.
        self.transaction(|heap| holders.retain(|&holder| heap.is_unclosed(holder)));
        holders
    }

    fn is_gone(&self, participant: Participant) -> bool {
        participant != self.participant && !presence::is_taken(&self.file, participant.slot..=participant.slot)
    }

    /// The blocks that `participant` holds. Others go on meanwhile, so a block that comes, goes or
    /// moves during the call may or may not be listed.
    pub fn blocks_of(&self, participant: Participant) -> Vec<Offset> {
        self.list(Some(participant), self.transaction(|heap| heap.count_of(participant)))
    }

    /// The blocks that no participant, queue or root holds: those that were disowned, and those left
    /// by a participant that dropped its handle. Others go on meanwhile, as for [`blocks_of`](Self::blocks_of).
    pub fn unheld_blocks(&self) -> Vec<Offset> {
        self.list(None, self.transaction(|heap| heap.most_unheld_blocks()))
    }

    /// The list cannot grow under the lock, so a scan that finds far more than `expected` is repeated.
    fn list(&self, holder: Option<Participant>, mut expected: usize) -> Vec<Offset> {
        loop {
            // The margin is for blocks that come during the scan.
            let blocks = Vec::with_capacity(expected + expected / 8 + 64);
            let mut listing = Listing { holder, blocks, left_out: 0 };
            scan(&self.mapping, &mut listing);
            if listing.left_out == 0 {
                return listing.blocks;
            }
            expected = listing.blocks.len() + listing.left_out;
        }
    }

    /// Like [`try_adopt`](Self::try_adopt), and silent about a mistake.
    ///
    /// # Safety
    /// `block` is live.
    pub unsafe fn adopt(&self, block: Offset) {
        // SAFETY: the caller's promise.
        _ = unsafe { self.try_adopt(block) };
    }

    /// Makes this participant the holder of `block`, so that reclaiming the last one spares it.
    ///
    /// # Safety
    /// `block` is live, or a mistake that [is refused](Self::try_free).
    pub unsafe fn try_adopt(&self, block: Offset) -> Result<(), SharedError> {
        self.hand_over(block, self.participant.slot)
    }

    /// Like [`try_disown`](Self::try_disown), and silent about a mistake.
    ///
    /// # Safety
    /// `block` is live.
    pub unsafe fn disown(&self, block: Offset) {
        // SAFETY: the caller's promise.
        _ = unsafe { self.try_disown(block) };
    }

    /// Leaves `block` with no holder, so that it is never reclaimed.
    ///
    /// # Safety
    /// `block` is live, or a mistake that [is refused](Self::try_free).
    pub unsafe fn try_disown(&self, block: Offset) -> Result<(), SharedError> {
        self.hand_over(block, NO_ONE)
    }

    fn hand_over(&self, block: Offset, holder: u16) -> Result<(), SharedError> {
        self.transaction(|heap| {
            heap.tag_unless_in_transit(block.block())?;
            heap.hand_over(block.block(), holder);
            Ok(())
        })
    }

    /// Frees every block that `participant` holds, and returns how many. None is freed while that participant
    /// is alive.
    ///
    /// # Safety
    /// No process uses those blocks again, through a root or otherwise.
    pub unsafe fn reclaim(&self, participant: Participant) -> usize {
        let mut freed = 0;
        if self.is_gone(participant) {
            empty_slot(&self.mapping, participant, |heap, at| {
                heap.free(at);
                freed += 1;
            });
        }
        freed
    }

    /// Puts each block that `participant` received, and still holds, at the back of the queue that it
    /// came from. Returns how many.
    ///
    /// After an error the participant may still have some, so do not reclaim it yet. [`SharedError::Full`]
    /// passes once more blocks have been received.
    pub fn requeue(&self, participant: Participant) -> Result<usize, SharedError> {
        if !self.is_gone(participant) {
            // A dead participant that had nothing left may have lost its slot to a living one.
            let is_empty = self.transaction(|heap| heap.count_of(participant) == 0);
            return if is_empty { Ok(0) } else { Err(SharedError::Alive) };
        }
        let mut queued = 0;
        let mut refusal = None;
        let requeue = |heap: &mut Transaction<Unwatched>, at| match heap.requeue(at) {
            Ok(was_received) => queued += usize::from(was_received),
            Err(error) => refusal = Some(error),
        };
        scan(&self.mapping, &mut EachBlockOf::new(participant, requeue));
        refusal.map_or(Ok(queued), Err)
    }
}

impl Transaction<'_, Unwatched> {
    /// An upper bound on the blocks that no one holds, which includes published blocks and the queues' bookkeeping.
    fn most_unheld_blocks(&self) -> usize {
        let closed_slots = slots().filter(|&slot| !self.is_open(slot));
        let left_behind: usize = closed_slots.map(|slot| self.count(slot) as usize).sum();
        let queues = (0..QUEUES).filter_map(|number| self.queue_numbered(number));
        let queued: usize = queues.filter_map(|queue| self.queue_len(queue).ok()).sum();
        left_behind + (self.count(NO_ONE) as usize).saturating_sub(queued)
    }
}

/// Lists the blocks of a participant or of no one. The list never grows, since nothing may be allocated under
/// the lock.
struct Listing {
    holder: Option<Participant>,
    blocks: Vec<Offset>,
    left_out: usize,
}

impl Search<Unwatched> for Listing {
    fn is_over(&self, heap: &Transaction<Unwatched>) -> bool {
        self.holder.is_some_and(|holder| heap.count_of(holder) == 0)
    }

    fn wants(&self, heap: &Transaction<Unwatched>, tag: Tag) -> bool {
        match self.holder {
            Some(holder) => tag.slot == holder.slot,
            None if tag.slot == NO_ONE => tag.place == Place::NOWHERE,
            None => !heap.is_open(tag.slot),
        }
    }

    fn visit(&mut self, _: &mut Transaction<Unwatched>, at: usize) {
        if self.blocks.len() < self.blocks.capacity() {
            self.blocks.push(Offset::of_block(at));
        } else {
            self.left_out += 1;
        }
    }
}
