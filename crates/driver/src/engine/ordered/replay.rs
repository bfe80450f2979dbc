//! The policy that follows a script.

use super::points::{self, Point};
use super::policy::Policy;
use super::slots::ThreadSlot;
use super::steps::{Step, Steps};
use super::thread_table::{Move, ThreadTable};
use crate::event::Action;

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
    /// The host has checked that each hold of the script is at a site of the allocator's code.
    pub(super) fn new(script: Steps) -> Self {
        let spare = ThreadSlot(script.seats);
        let differs = script.steps.iter().any(|step| matches!(step.action, Action::Exit | Action::Hold(_)));
        let calls = script.steps.iter().filter(|step| step.action.has_name()).map(|&step| Step { seat: spare, ..step });
        let control = differs.then(|| std::iter::once(Step::new(spare, Action::Start, 0)).chain(calls).collect());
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
                    table.inject(Some(refusal));
                    None
                }
                Action::Allow => {
                    table.inject(None);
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
    fn next(&mut self, table: &mut ThreadTable) -> Option<Move> {
        // A hold that its call never reached is over.
        if let Some(seat) = table.just_finished.take() {
            self.holds[seat] = None;
        }
        let chosen = self.choose(table)?;
        let (Move::Begin(Step { seat, .. }) | Move::Resume(seat)) = chosen;
        // The point is enabled at each turn, because another thread may have spent it.
        if let Some(offset) = self.holds[seat] {
            // SAFETY: the host has checked that each hold of the script is at a site of the code map.
            unsafe { points::enable(offset) };
        }
        Some(chosen)
    }

    fn preempts(&mut self, _: &ThreadTable, seat: ThreadSlot, point: Point) -> bool {
        self.holds[seat].take_if(|wanted| *wanted == point.site).is_some()
    }

    fn use_control(&mut self, yes: bool) -> bool {
        self.uses_control = yes;
        self.control.is_some()
    }
}
