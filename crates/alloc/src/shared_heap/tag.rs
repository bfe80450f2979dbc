//! What a used block's header says beside its size: who holds it, and how much of it was asked for.

use super::format::{QUEUES, ROOTS, SLOTS};

/// The slot of blocks that no participant holds.
pub(super) const NO_ONE: u16 = 0;
/// A slack of this value says that the length is in the block's last word, which no one asked for.
pub(super) const LENGTH_AT_END: usize = 63;

/// The queue or root that holds a block which no participant does. For a participant's block, this can only be
/// the queue that the block was received from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place(u16);

impl Place {
    pub(super) const NOWHERE: Self = Self(0);
    /// The block is a part of the queues themselves.
    pub(super) const BOOKKEEPING: Self = Self(17);
    const FIRST_ROOT: u16 = 1;
    const FIRST_QUEUE: u16 = 32;

    pub(super) fn root(slot: usize) -> Self {
        Self(Self::FIRST_ROOT + slot as u16)
    }

    pub(super) fn queue(number: usize) -> Self {
        Self(Self::FIRST_QUEUE + number as u16)
    }

    pub(super) fn as_root(self) -> Option<usize> {
        Some(self.0.wrapping_sub(Self::FIRST_ROOT).into()).filter(|&slot| slot < ROOTS)
    }

    #[inline]
    pub(super) fn as_queue(self) -> Option<usize> {
        Some(self.0.wrapping_sub(Self::FIRST_QUEUE).into()).filter(|&number| number < QUEUES)
    }
}

/// From its lowest bit, a tag has 12 bits of place, 10 of slot and 6 of slack.
#[derive(Clone, Copy)]
pub(super) struct Tag {
    pub(super) place: Place,
    /// The participant that holds the block, or `NO_ONE`.
    pub(super) slot: u16,
    /// The bytes of the payload beyond those asked for.
    pub(super) slack: usize,
}

impl Tag {
    const PLACE_MASK: u16 = (1 << Self::SLOT_SHIFT) - 1;
    const SLOT_SHIFT: u32 = 12;
    const SLACK_SHIFT: u32 = 22;

    #[inline]
    pub(super) fn new(slot: u16, place: Place) -> Self {
        Self { place, slot, slack: 0 }
    }

    #[inline]
    pub(super) fn from_bits(bits: u32) -> Self {
        Self {
            place: Place(bits as u16 & Self::PLACE_MASK),
            slot: (bits >> Self::SLOT_SHIFT) as u16 % SLOTS as u16,
            slack: bits as usize >> Self::SLACK_SHIFT,
        }
    }

    #[inline]
    pub(super) fn bits(self) -> u32 {
        u32::from(self.place.0) | u32::from(self.slot) << Self::SLOT_SHIFT | (self.slack as u32) << Self::SLACK_SHIFT
    }
}
