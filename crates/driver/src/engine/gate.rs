//! Holding one thread of a replay back until the epoch of its next part has come.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::observer::Observer;
use super::signals::{Replay, Signals};
use super::wait::{Paused, Waiter};
use crate::plan::{Epoch, Epochs, Part, Plan};

pub(super) struct Gate<'a> {
    epochs: &'a Epochs,
    replay: &'a Replay,
    waiter: Waiter<'a>,
    parts: &'a [Part],
    round_len: u64,
    round: u64,
    /// The part that the thread is in, or will start next.
    part: usize,
    is_inside: bool,
}

impl<'a> Gate<'a> {
    /// `None` for a plan without epochs.
    pub(super) fn new(plan: &'a Plan, thread_slot: usize, signals: &'a Signals) -> Option<Self> {
        let (epochs, replay) = (plan.epochs.as_deref()?, signals.replay()?);
        Some(Self {
            epochs,
            replay,
            waiter: Waiter { signals, bell: &replay.bells[thread_slot] },
            parts: &epochs.parts[thread_slot],
            round_len: plan.programs[thread_slot].round_len(),
            round: 0,
            part: 0,
            is_inside: false,
        })
    }

    /// The position at which the thread must next call [`pass`](Self::pass).
    pub(super) fn position(&self) -> u64 {
        let ops = &self.parts[self.part].ops;
        self.round * self.round_len + u64::from(if self.is_inside { ops.end } else { ops.start })
    }

    /// Ends the part that the thread is in, and waits to start one that begins here. A thread that has come to
    /// its `limit` does the first but not the second, so that all threads can stop together.
    #[cold]
    pub(super) fn pass(&mut self, limit: u64, observer: &mut impl Observer) -> Result<(), Paused> {
        let position = self.position();
        if self.is_inside {
            self.end_part();
        }
        if self.position() == position && position < limit {
            observer.entering_part(self.calls_of_the_epoch(), self.parts[self.part].calls.into());
            self.start_part()?;
        }
        Ok(())
    }

    fn epoch(&self) -> &'a Epoch {
        &self.epochs.list[self.parts[self.part].epoch as usize]
    }

    fn calls_of_the_epoch(&self) -> Range<u64> {
        let (earlier, calls) = (self.round * self.epochs.calls(), &self.epoch().calls);
        earlier + u64::from(calls.start)..earlier + u64::from(calls.end)
    }

    fn parts_of_earlier_rounds(&self) -> u64 {
        self.round * self.epochs.owners.len() as u64
    }

    fn start_part(&mut self) -> Result<(), Paused> {
        // No later part can have ended yet, so the count is this high only when all earlier ones have.
        let needed = self.parts_of_earlier_rounds() + u64::from(self.epoch().parts.start);
        let is_open = |_| self.replay.parts_played.load(Relaxed) >= needed;
        if !is_open(true) {
            self.waiter.until(is_open, || ())?;
        }
        self.is_inside = true;
        Ok(())
    }

    fn end_part(&mut self) {
        self.replay.activity.stop();
        let played = self.replay.parts_played.fetch_add(1, Relaxed) + 1;
        if played == self.parts_of_earlier_rounds() + u64::from(self.epoch().parts.end) {
            let Epochs { list, owners, .. } = self.epochs;
            let next = &list[(self.parts[self.part].epoch as usize + 1) % list.len()].parts;
            for &owner in &owners[next.start as usize..next.end as usize] {
                self.replay.bells[owner as usize].ring();
            }
        }
        self.replay.activity.start();
        self.is_inside = false;
        self.part += 1;
        if self.part == self.parts.len() {
            (self.round, self.part) = (self.round + 1, 0);
        }
    }
}
