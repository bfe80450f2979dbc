//! Where each thread stands. A policy reads this to choose who goes next.

use super::slots::ThreadSlot;
use super::steps::Step;
use crate::event::{Action, Refusal};
use crate::system::intercept::{set_refusal, take_early};

/// After so many turns in which every unfinished thread only waited, they are taken to be deadlocked.
const MOST_FRUITLESS_TURNS: u32 = 24;

#[derive(Clone, Copy)]
pub(super) enum Move {
    Begin(Step),
    Resume(ThreadSlot),
}

#[derive(Clone, Copy, Default)]
pub(super) struct Seat {
    pub(super) is_occupied: bool,
    /// The operation that its thread is in the middle of.
    pub(super) step: Option<Step>,
    /// Whether the seat's thread was waiting for another when it last ran, and none has got anywhere since.
    pub(super) is_blocked: bool,
}

pub(super) struct ThreadTable {
    pub(super) seats: Vec<Seat>,
    /// The seats that are in the middle of an operation, the one that began first at the front.
    pub(super) unfinished: Vec<ThreadSlot>,
    /// The seat whose operation is going on.
    pub(super) current: Option<ThreadSlot>,
    /// The seat whose thread is being created. One thread creates them all.
    pub(super) starting: Option<ThreadSlot>,
    /// The seat whose operation has ended since the last move.
    pub(super) just_finished: Option<ThreadSlot>,
    /// Whether the system is being made to refuse memory.
    pub(super) is_short_of_memory: bool,
    fruitless_turns: u32,
}

impl ThreadTable {
    pub(super) fn new(seats: usize) -> Self {
        Self {
            seats: vec![Seat::default(); seats],
            unfinished: Vec::with_capacity(seats),
            current: None,
            starting: None,
            just_finished: None,
            is_short_of_memory: false,
            fruitless_turns: 0,
        }
    }

    pub(super) fn begin(&mut self, step: Step) {
        self.seats[step.seat] = Seat { is_occupied: true, step: Some(step), is_blocked: false };
        self.unfinished.push(step.seat);
        if step.action == Action::Start {
            self.starting = Some(step.seat);
        }
    }

    pub(super) fn finish(&mut self, seat: ThreadSlot) {
        self.seats[seat].step = None;
        self.just_finished = Some(seat);
        self.unfinished.retain(|&other| other != seat);
        self.note_progress();
    }

    /// Makes system calls fail from now on, or with `None` stops that.
    pub(super) fn inject(&mut self, failure: Option<Refusal>) {
        // The host has already set a failure that begins the script, so that it covers the library's start-up.
        if failure.is_none() || !take_early() {
            set_refusal(failure);
        }
        self.is_short_of_memory = failure.is_some();
    }

    pub(super) fn note_progress(&mut self) {
        self.fruitless_turns = 0;
        self.unblock_all();
    }

    fn unblock_all(&mut self) {
        for &seat in &self.unfinished {
            self.seats[seat].is_blocked = false;
        }
    }

    pub(super) fn is_deadlocked(&self) -> bool {
        self.fruitless_turns > MOST_FRUITLESS_TURNS
    }

    /// The seat that must finish its operation before `step` can begin.
    pub(super) fn obstacle(&self, step: Step) -> Option<ThreadSlot> {
        let is_in_the_way = |&seat: &ThreadSlot| {
            let uses_the_slot =
                |other: Step| other.action.has_name() && step.action.has_name() && other.slot == step.slot;
            seat == step.seat || self.seats[seat].step.is_some_and(uses_the_slot)
        };
        let creating = self.starting.filter(|_| step.action == Action::Start);
        self.unfinished.iter().copied().find(is_in_the_way).or(creating)
    }

    /// The seat to resume so that `wanted` gets on: itself, unless it waits for another.
    pub(super) fn seat_to_resume(&mut self, wanted: ThreadSlot) -> ThreadSlot {
        let mut candidates = std::iter::once(wanted).chain(self.unfinished.iter().copied());
        candidates.find(|&seat| !self.seats[seat].is_blocked).unwrap_or_else(|| {
            self.fruitless_turns += 1;
            self.unblock_all();
            wanted
        })
    }

    /// A move that brings the unfinished operations nearer to their end, if there are any.
    pub(super) fn wind_down(&mut self) -> Option<Move> {
        let first = self.unfinished.first().copied()?;
        Some(Move::Resume(self.seat_to_resume(first)))
    }
}
