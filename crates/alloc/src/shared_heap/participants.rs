//! The participants' slots. A block's header has its holder's slot, and each slot counts its blocks.

use super::format::{SLOT_WORDS, SLOTS};
use super::journal::Witness;
use super::tag::NO_ONE;
use super::transaction::Transaction;

/// Each slot has these three words. The generation is odd from when a handle is opened until it is dropped.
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

    /// The C library passes a participant as these three words.
    #[doc(hidden)]
    pub fn to_words(self) -> [u32; 3] {
        [self.pid, self.slot.into(), self.generation]
    }

    /// The C library passes a participant as these three words.
    #[doc(hidden)]
    pub fn from_words([pid, slot, generation]: [u32; 3]) -> Option<Self> {
        (1..SLOTS as u32).contains(&slot).then_some(Self { slot: slot as u16, generation, pid })
    }
}

fn word(slot: u16, field: usize) -> usize {
    SLOT_WORDS + 3 * usize::from(slot) + field
}

pub(super) fn slots() -> impl Iterator<Item = u16> {
    NO_ONE + 1..SLOTS as u16
}

impl<W: Witness> Transaction<'_, W> {
    /// How many blocks name this slot.
    #[inline]
    pub(super) fn count(&self, slot: u16) -> u32 {
        self.control(word(slot, COUNT))
    }

    #[inline]
    pub(super) fn add_to_count(&mut self, slot: u16, change: i32) {
        self.set_control(word(slot, COUNT), self.count(slot).wrapping_add_signed(change));
    }

    fn generation(&self, slot: u16) -> u32 {
        self.control(word(slot, GENERATION))
    }

    /// The slot's latest participant, whether or not it has closed.
    pub(super) fn occupant(&self, slot: u16) -> Participant {
        Participant { slot, generation: self.generation(slot).wrapping_sub(1) | 1, pid: self.control(word(slot, PID)) }
    }

    /// The slot `NO_ONE` is never open.
    pub(super) fn is_open(&self, slot: u16) -> bool {
        self.generation(slot) % 2 == 1
    }

    /// A dead participant keeps its slot for as long as it holds blocks.
    pub(super) fn is_reusable(&self, slot: u16) -> bool {
        self.count(slot) == 0 || !self.is_open(slot)
    }

    /// Makes a new participant in an empty slot.
    pub(super) fn open(&mut self, slot: u16, pid: u32) -> Participant {
        let step = if self.is_open(slot) { 2 } else { 1 };
        self.set_control(word(slot, GENERATION), self.generation(slot).wrapping_add(step));
        self.set_control(word(slot, PID), pid);
        self.occupant(slot)
    }

    pub(super) fn close(&mut self, participant: Participant) {
        self.set_control(word(participant.slot, GENERATION), self.generation(participant.slot).wrapping_add(1));
    }

    /// The participants that hold blocks and have not dropped their handle, whether alive or dead.
    pub(super) fn unclosed_holders(&self) -> impl Iterator<Item = Participant> {
        slots().filter(|&slot| self.is_open(slot) && self.count(slot) > 0).map(|slot| self.occupant(slot))
    }

    pub(super) fn is_unclosed(&self, participant: Participant) -> bool {
        self.is_open(participant.slot) && self.occupant(participant.slot) == participant
    }

    /// How many blocks `participant` holds, which is none once another has its slot.
    pub(super) fn count_of(&self, participant: Participant) -> usize {
        if self.occupant(participant.slot) == participant { self.count(participant.slot) as usize } else { 0 }
    }
}
