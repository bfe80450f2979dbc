//! Blocks and their holders. A block's header has its holder's slot, and each slot counts its blocks.

use core::alloc::Layout;

use super::format::{SLOT_WORDS, SLOTS};
use super::journal::{Journalled, Witness};
use crate::block::header::{HEADER, Header};
use crate::block::layer::Blocks;
use crate::block::store::Store;
use crate::block::tlsf::Bins;
use crate::error::{Corruption, ensure};

/// The slot of blocks that no participant holds.
pub(super) const NO_ONE: u16 = 0;

/// A slot's words. Its generation is odd from when a handle is opened until it is dropped.
const COUNT: usize = 0;
const GENERATION: usize = 1;
const PID: usize = 2;

/// One opening of a [`SharedHeap`](super::SharedHeap). A later one is never mistaken for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Participant {
    pub(super) slot: u16,
    generation: u32,
    pid: u32,
}

impl Participant {
    /// The id that its process had.
    pub fn pid(self) -> u32 {
        self.pid
    }
}

/// The heap, while its lock is held.
pub(super) struct Transaction<'m, W> {
    pub(super) blocks: Blocks<Journalled<'m, W>, Bins>,
}

fn word(slot: u16, field: usize) -> usize {
    SLOT_WORDS + 3 * usize::from(slot) + field
}

impl<'m, W: Witness> Transaction<'m, W> {
    #[inline]
    pub(super) fn new(store: Journalled<'m, W>) -> Self {
        Self { blocks: Blocks::adopt(store) }
    }

    #[inline]
    pub(super) fn commit(&mut self) {
        self.blocks.store.commit();
    }

    #[inline]
    fn get(&self, slot: u16, field: usize) -> u32 {
        self.blocks.store.control(word(slot, field))
    }

    #[inline]
    fn add(&mut self, slot: u16, field: usize, change: i32) {
        self.blocks.store.set_control(word(slot, field), self.get(slot, field).wrapping_add_signed(change));
    }

    #[inline]
    fn header(&self, at: usize) -> Header {
        Header::read(&self.blocks.store, at)
    }

    #[inline]
    pub(super) fn allocate(&mut self, layout: Layout, holder: u16) -> Option<usize> {
        self.blocks.allocate(layout, holder).inspect(|_| self.add(holder, COUNT, 1))
    }

    #[inline]
    pub(super) fn free(&mut self, at: usize) {
        self.add(self.header(at).tag(), COUNT, -1);
        self.blocks.free(at);
    }

    pub(super) fn reallocate(&mut self, at: usize, layout: Layout) -> Option<usize> {
        if self.blocks.resize(at, layout.size()) {
            return Some(at);
        }
        let moved = self.blocks.allocate(layout, self.header(at).tag())?;
        // The copy covers what may have been a free block's links and footer, which an undo needs.
        for offset in [moved, moved + self.header(moved).size() - 2 * HEADER] {
            self.blocks.store.write(offset, self.blocks.store.read::<u64>(offset));
        }
        self.blocks.store.copy(at, moved, layout.size().min(self.header(at).size() - HEADER));
        self.blocks.free(at);
        Some(moved)
    }

    pub(super) fn hand_over(&mut self, at: usize, holder: u16) {
        let header = self.header(at);
        self.add(header.tag(), COUNT, -1);
        self.add(holder, COUNT, 1);
        Header::used(header.size(), holder).following_free(header.follows_free()).write(&mut self.blocks.store, at);
    }

    fn slots() -> impl Iterator<Item = u16> {
        NO_ONE + 1..SLOTS as u16
    }

    /// The slot's latest participant, whether or not it has closed.
    fn occupant(&self, slot: u16) -> Participant {
        Participant { slot, generation: self.get(slot, GENERATION).wrapping_sub(1) | 1, pid: self.get(slot, PID) }
    }

    fn is_open(&self, slot: u16) -> bool {
        self.get(slot, GENERATION) % 2 == 1
    }

    /// Takes a slot that `take` can lock: an empty one, or else one whose holder closed. The blocks
    /// of such a one are meant to stay, and are left to no one. A dead holder keeps its slot.
    pub(super) fn join(&mut self, pid: u32, take: impl Fn(u16) -> bool) -> Option<Participant> {
        let empty = Self::slots().filter(|&slot| self.get(slot, COUNT) == 0);
        let slot = empty.chain(Self::slots().filter(|&slot| !self.is_open(slot))).find(|&slot| take(slot))?;
        self.for_each_block_of(self.occupant(slot), |heap, at| heap.hand_over(at, NO_ONE));
        self.add(slot, GENERATION, if self.is_open(slot) { 2 } else { 1 });
        self.blocks.store.set_control(word(slot, PID), pid);
        Some(self.occupant(slot))
    }

    pub(super) fn close(&mut self, participant: Participant) {
        self.add(participant.slot, GENERATION, 1);
    }

    pub(super) fn unclosed_holders(&self) -> impl Iterator<Item = Participant> {
        Self::slots().filter(|&slot| self.is_open(slot) && self.get(slot, COUNT) > 0).map(|slot| self.occupant(slot))
    }

    pub(super) fn is_unclosed(&self, participant: Participant) -> bool {
        self.is_open(participant.slot) && self.occupant(participant.slot) == participant
    }

    pub(super) fn count_of(&self, participant: Participant) -> usize {
        if self.occupant(participant.slot) == participant { self.get(participant.slot, COUNT) as usize } else { 0 }
    }

    fn held_from(&self, from: usize, slot: u16) -> impl Iterator<Item = usize> {
        self.blocks
            .headers_from(from)
            .filter(move |(_, header)| !header.is_free() && header.tag() == slot)
            .map(|(at, _)| at)
    }

    pub(super) fn blocks_of(&self, participant: Participant) -> impl Iterator<Item = usize> {
        self.held_from(crate::block::header::FIRST, participant.slot).take(self.count_of(participant))
    }

    /// Runs `change` on each of a participant's blocks, a transaction each. Returns how many.
    pub(super) fn for_each_block_of(&mut self, participant: Participant, change: impl Fn(&mut Self, usize)) -> usize {
        let (count, mut next) = (self.count_of(participant), self.blocks_of(participant).next());
        for left in (0..count).rev() {
            let Some(at) = next else { break };
            // Found first, because freeing a block can remove the header after it.
            next = if left > 0 { self.held_from(at, participant.slot).nth(1) } else { None };
            change(self, at);
            self.commit();
        }
        count
    }

    pub(super) fn verify(&self) -> Result<(), Corruption> {
        self.blocks.verify()?;
        let mut counts = [0; SLOTS];
        for (at, header) in self.blocks.headers().filter(|(_, header)| !header.is_free()) {
            *counts
                .get_mut(usize::from(header.tag()))
                .ok_or(Corruption::new("a block has an impossible holder", at))? += 1;
        }
        ensure(
            (0..).zip(counts).all(|(slot, count)| self.get(slot, COUNT) == count),
            "a holder's count differs from its blocks",
            0,
        )
    }
}
