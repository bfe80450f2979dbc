//! The policy that follows a script.

use super::points::{self, Point};
use super::policy::Policy;
use super::slots::ThreadSlot;
use super::steps::{Step, Steps};
use super::thread_table::{Move, ThreadTable};
use crate::event::Action;

pub(super) struct Replay {
    script: Steps,
    /// The script's calls alone, all on one thread slot, if it has exits or preemptions.
    control: Option<Vec<Step>>,
    uses_control: bool,
    cursor: usize,
    /// For each thread slot, where its thread is to be preempted.
    holds: Vec<Option<u32>>,
}

impl Replay {
    /// The host has checked that each preemption of the script is at a site of the allocator's code.
    pub(super) fn new(script: Steps) -> Self {
        let spare = ThreadSlot(script.thread_slots);
        let differs = script.steps.iter().any(|step| matches!(step.action, Action::Exit | Action::Hold(_)));
        let calls =
            script.steps.iter().filter(|step| step.action.has_name()).map(|&step| Step { thread_slot: spare, ..step });
        let control = differs.then(|| std::iter::once(Step::new(spare, Action::Start, 0)).chain(calls).collect());
        Self { holds: vec![None; script.thread_slots + 1], script, control, uses_control: false, cursor: 0 }
    }

    fn choose(&mut self, table: &mut ThreadTable) -> Option<Move> {
        let steps = self.control.as_ref().filter(|_| self.uses_control).unwrap_or(&self.script.steps);
        while let Some(&step) = steps.get(self.cursor) {
            let thread_slot = table.thread_slots[step.thread_slot];
            let chosen = match step.action {
                Action::Hold(site) => {
                    self.holds[step.thread_slot] = Some(site.offset);
                    None
                }
                Action::Resume if thread_slot.step.is_none() => {
                    self.holds[step.thread_slot] = None;
                    None
                }
                Action::Resume => Some(Move::Resume(step.thread_slot)),
                Action::Refuse(refusal) => {
                    table.inject(Some(refusal));
                    None
                }
                Action::Allow => {
                    table.inject(None);
                    None
                }
                _ if let Some(obstacle) = table.obstacle(step) => {
                    return Some(Move::Resume(table.thread_to_resume(obstacle)));
                }
                // In a later round, a thread that never exits is still there.
                Action::Start if thread_slot.is_occupied => None,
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
        // A preemption that its call never reached is over.
        if let Some(thread_slot) = table.just_finished.take() {
            self.holds[thread_slot] = None;
        }
        let chosen = self.choose(table)?;
        let (Move::Begin(Step { thread_slot, .. }) | Move::Resume(thread_slot)) = chosen;
        // The point is enabled at each turn, because another thread may have spent it.
        if let Some(offset) = self.holds[thread_slot] {
            // SAFETY: the host has checked that each preemption of the script is at a site of the code map.
            unsafe { points::enable(offset) };
        }
        Some(chosen)
    }

    fn preempts(&mut self, _: &ThreadTable, thread_slot: ThreadSlot, point: Point) -> bool {
        self.holds[thread_slot].take_if(|wanted| *wanted == point.site).is_some()
    }

    fn use_control(&mut self, yes: bool) -> bool {
        self.uses_control = yes;
        self.control.is_some()
    }
}
