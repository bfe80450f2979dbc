//! A queue from some threads to others, made of channels that each have one writer and one reader.
//!
//! Picture a line of `senders * receivers` places, cut into equal parts once for the senders and once for the
//! receivers. A sender has a channel to each receiver whose part overlaps its own. It picks a place in its own part,
//! the *offset*, and the block goes to the receiver that has this place. So all receivers get equally many blocks,
//! through fewer than `senders + receivers` channels.

use std::ops::Range;

/// Senders and receivers are counted from 0 within the queue.
pub(super) struct Queue {
    senders: usize,
    /// The thread of each receiver.
    pub(super) receivers: Vec<usize>,
    /// The blocks that it holds in all, if that gives each channel at least one.
    pub(super) capacity: u64,
}

impl Queue {
    pub(super) fn new(senders: usize, receivers: Vec<usize>, capacity: u64) -> Self {
        Self { senders, receivers, capacity }
    }

    pub(super) fn most_channels(&self) -> usize {
        self.senders + self.receivers.len() - 1
    }

    pub(super) fn receiver(&self, sender: usize, offset: usize) -> usize {
        (sender * self.receivers.len() + offset) / self.senders
    }

    /// The senders whose block goes to `receiver`, when each sends one at `offset`.
    pub(super) fn senders_at(&self, receiver: usize, offset: usize) -> Range<usize> {
        let first = |receiver: usize| (receiver * self.senders).saturating_sub(offset).div_ceil(self.receivers.len());
        first(receiver)..first(receiver + 1)
    }

    pub(super) fn receivers_of(&self, sender: usize) -> Range<usize> {
        self.receiver(sender, 0)..self.receiver(sender, self.receivers.len() - 1) + 1
    }

    pub(super) fn senders_of(&self, receiver: usize) -> Range<usize> {
        self.senders_at(receiver, self.receivers.len() - 1).start..self.senders_at(receiver, 0).end
    }

    /// The blocks that each sender puts in at the start. A queue that is half full lets either side run ahead.
    pub(super) fn prefill(&self) -> u64 {
        self.capacity / 2 / self.senders as u64
    }

    /// The offset of a sender's block with this number among the first ones.
    pub(super) fn prefill_offset(&self, block: u64) -> usize {
        (block * self.receivers.len() as u64 / self.prefill()) as usize
    }

    /// The channel's part of the capacity. It always has room for one block more than it starts with.
    pub(super) fn channel_capacity(&self, sender: usize, receiver: usize) -> usize {
        let receivers = self.receivers.len();
        let offset = |place: usize| place.saturating_sub(sender * receivers).min(receivers) as u64;
        let (first, end) = (offset(receiver * self.senders), offset((receiver + 1) * self.senders));
        let prefilled_before = |offset: u64| (offset * self.prefill()).div_ceil(receivers as u64);
        let part = self.capacity * (end - first) / (self.senders * receivers) as u64;
        part.max(prefilled_before(end) - prefilled_before(first) + 1) as usize
    }
}
