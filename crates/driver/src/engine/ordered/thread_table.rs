//! Where each thread stands. A policy reads this to choose who goes next.

use super::slots::ThreadSlot;
use super::steps::Step;
use crate::event::{Action, InjectedFailure};
use crate::system::intercept::{inject_failure, take_early};

/// After so many turns in which every unfinished thread only waited, they are taken to be deadlocked.
const MOST_FRUITLESS_TURNS: u32 = 24;

#[derive(Clone, Copy)]
pub(super) enum Move {
    Begin(Step),
    Resume(ThreadSlot),
}

#[derive(Clone, Copy, Default)]
pub(super) struct ThreadState {
    pub(super) is_occupied: bool,
    /// The operation that its thread is in the middle of.
    pub(super) step: Option<Step>,
    /// Whether the thread slot's thread was waiting for another when it last ran, and none has got anywhere since.
    pub(super) is_blocked: bool,
}

pub(super) struct ThreadTable {
    pub(super) thread_slots: Vec<ThreadState>,
    /// The thread slots that are in the middle of an operation, the one that began first at the front.
    pub(super) unfinished: Vec<ThreadSlot>,
    /// The thread slot whose operation is going on.
    pub(super) current: Option<ThreadSlot>,
    /// The thread slot whose thread is being created. One thread creates them all.
    pub(super) starting: Option<ThreadSlot>,
    /// The thread slot whose operation has ended since the last move.
    pub(super) just_finished: Option<ThreadSlot>,
    /// Whether the system is being made to refuse memory.
    pub(super) is_short_of_memory: bool,
    fruitless_turns: u32,
}

impl ThreadTable {
    pub(super) fn new(thread_slots: usize) -> Self {
        Self {
            thread_slots: vec![ThreadState::default(); thread_slots],
            unfinished: Vec::with_capacity(thread_slots),
            current: None,
            starting: None,
            just_finished: None,
            is_short_of_memory: false,
            fruitless_turns: 0,
        }
    }

    pub(super) fn begin(&mut self, step: Step) {
        self.thread_slots[step.thread_slot] = ThreadState { is_occupied: true, step: Some(step), is_blocked: false };
        self.unfinished.push(step.thread_slot);
        if step.action == Action::Start {
            self.starting = Some(step.thread_slot);
        }
    }

    pub(super) fn finish(&mut self, thread_slot: ThreadSlot) {
        self.thread_slots[thread_slot].step = None;
        self.just_finished = Some(thread_slot);
        self.unfinished.retain(|&other| other != thread_slot);
        self.note_progress();
    }

    /// Makes system calls fail from now on, or with `None` stops that.
    pub(super) fn inject(&mut self, failure: Option<InjectedFailure>) {
        // The host has already set a failure that begins the script, so that it covers the library's start-up.
        if failure.is_none() || !take_early() {
            inject_failure(failure);
        }
        self.is_short_of_memory = failure.is_some();
    }

    pub(super) fn note_progress(&mut self) {
        self.fruitless_turns = 0;
        self.unblock_all();
    }

    fn unblock_all(&mut self) {
        for &thread_slot in &self.unfinished {
            self.thread_slots[thread_slot].is_blocked = false;
        }
    }

    pub(super) fn is_deadlocked(&self) -> bool {
        self.fruitless_turns > MOST_FRUITLESS_TURNS
    }

    /// The thread slot that must finish its operation before `step` can begin.
    pub(super) fn obstacle(&self, step: Step) -> Option<ThreadSlot> {
        let is_in_the_way = |&thread_slot: &ThreadSlot| {
            let uses_the_slot =
                |other: Step| other.action.has_name() && step.action.has_name() && other.slot == step.slot;
            thread_slot == step.thread_slot || self.thread_slots[thread_slot].step.is_some_and(uses_the_slot)
        };
        let creating = self.starting.filter(|_| step.action == Action::Start);
        self.unfinished.iter().copied().find(is_in_the_way).or(creating)
    }

    /// The thread slot to resume so that `wanted` gets on: itself, unless it waits for another.
    pub(super) fn thread_to_resume(&mut self, wanted: ThreadSlot) -> ThreadSlot {
        let mut candidates = std::iter::once(wanted).chain(self.unfinished.iter().copied());
        candidates.find(|&thread_slot| !self.thread_slots[thread_slot].is_blocked).unwrap_or_else(|| {
            self.fruitless_turns += 1;
            self.unblock_all();
            wanted
        })
    }

    /// A move that brings the unfinished operations nearer to their end, if there are any.
    pub(super) fn wind_down(&mut self) -> Option<Move> {
        let first = self.unfinished.first().copied()?;
        Some(Move::Resume(self.thread_to_resume(first)))
    }
}
