//! The policy that follows a script.

use super::policy::Policy;
use super::steps::{Step, Steps};
use super::thread_table::{Move, ThreadTable};
use crate::code::breakpoints;
use crate::code::exchange::Registers;
use crate::event::{Action, Event};
use crate::system::intercept::{set_refusal, take_early};

pub(super) struct Replay {
    script: Steps,
    /// The script's calls alone, all on one seat, if it has exits or holds.
    control: Option<Vec<Step>>,
    uses_control: bool,
    cursor: usize,
    /// For each seat, where its thread is to be held.
    holds: Vec<Option<u32>>,
}

impl Replay {
    /// Each hold in `events` is at the start of an instruction: the host has checked that.
    pub(super) fn new(events: &[Event]) -> Self {
        let script = Steps::of(events);
        let differs = script.steps.iter().any(|step| matches!(step.action, Action::Exit | Action::Hold(_)));
        let calls =
            script.steps.iter().filter(|step| step.action.has_name()).map(|&step| Step { seat: script.seats, ..step });
        let control =
            differs.then(|| std::iter::once(Step::new(script.seats, Action::Start, 0)).chain(calls).collect());
        Self { holds: vec![None; script.seats + 1], script, control, uses_control: false, cursor: 0 }
    }

    fn choose(&mut self, table: &mut ThreadTable) -> Option<Move> {
        let steps = self.control.as_ref().filter(|_| self.uses_control).unwrap_or(&self.script.steps);
        while let Some(&step) = steps.get(self.cursor) {
            let seat = table.seats[step.seat];
            let chosen = match step.action {
                Action::Hold(site) => {
                    self.holds[step.seat] = Some(site.offset);
                    None
                }
                Action::Resume if seat.step.is_none() => {
                    self.holds[step.seat] = None;
                    None
                }
                Action::Resume => Some(Move::Resume(step.seat)),
                Action::Refuse(refusal) => {
                    // The host has set one that comes first, so that it covers the library's start-up.
                    if !take_early() {
                        set_refusal(Some(refusal));
                    }
                    table.is_short_of_memory = true;
                    None
                }
                Action::Allow => {
                    set_refusal(None);
                    table.is_short_of_memory = false;
                    None
                }
                _ if let Some(obstacle) = table.obstacle(step) => {
                    return Some(Move::Resume(table.seat_to_resume(obstacle)));
                }
                // In a later round, a thread that never exits is still there.
                Action::Start if seat.is_occupied => None,
                _ => Some(Move::Begin(step)),
            };
            self.cursor += 1;
            if chosen.is_some() {
                return chosen;
            }
        }
        let last = table.wind_down();
        if last.is_none() {
            self.cursor = 0;
        }
        last
    }
}

impl Policy for Replay {
    fn seats(&self) -> usize {
        self.holds.len()
    }

    fn slots(&self) -> usize {
        self.script.slots
    }

    fn live_bytes(&self) -> u64 {
        self.script.peak_bytes
    }

    fn next(&mut self, table: &mut ThreadTable) -> Option<Move> {
        // A hold that its call never reached is over.
        if let Some(seat) = table.just_finished.take() {
            self.holds[seat] = None;
        }
        let chosen = self.choose(table)?;
        let (Move::Begin(Step { seat, .. }) | Move::Resume(seat)) = chosen;
        // The breakpoint is set at each turn, because another thread may have spent it.
        if let Some(offset) = self.holds[seat] {
            // SAFETY: the host has checked that each hold of the script is at the start of an instruction.
            unsafe { breakpoints::set(offset, true) };
        }
        Some(chosen)
    }

    fn holds(&mut self, _: &ThreadTable, seat: usize, offset: u32, _: &Registers) -> bool {
        self.holds[seat].take_if(|wanted| *wanted == offset).is_some()
    }

    fn use_control(&mut self, yes: bool) -> bool {
        self.uses_control = yes;
        self.control.is_some()
    }
}
