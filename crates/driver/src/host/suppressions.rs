//! What an allocator is spared: what the user says that it does not promise, and what a check steps
//! around once that has shown a fault.

use std::sync::Arc;

use super::trigger::{Operation, Trigger};
use crate::call::{Align, Function, IMPOSSIBLE_SIZE};
use crate::event::{Action, Event};
use crate::fault::{Rule, Waived};
use crate::plan::{Kind, Op, Plan};

#[derive(Clone, Debug, Default)]
pub(crate) struct Suppressions {
    pub(crate) min_align: Option<usize>,
    pub(crate) max_align: Option<usize>,
    pub(crate) max_size: Option<u64>,
    /// Freed memory need not be used again.
    pub(crate) is_arena: bool,
    pub(crate) waived: Waived,
    pub(crate) triggers: Vec<Trigger>,
}

impl Suppressions {
    fn spare_nothing(&self) -> bool {
        self.triggers.is_empty() && self.max_size.is_none() && self.max_align.is_none()
    }

    /// True if a known fault affects the calls that glibc itself makes when it starts a thread.
    pub(crate) fn affect_glibc_itself(&self) -> bool {
        let is_ordinary = |trigger: &Trigger| {
            matches!(trigger.operation, None | Some(Operation::Call(Function::CALLOC | Function::REALLOC)))
                && trigger.least_align == Align::NATURAL
                && *trigger.sizes.start() < 1024
                && *trigger.sizes.end() > 0
        };
        [Rule::Zeroing, Rule::ReallocContents, Rule::Service].into_iter().any(|rule| !self.waived.enforces(rule))
            || self.triggers.iter().any(is_ordinary)
    }

    /// The call that is made in the place of `action`, if one is.
    pub(crate) fn fit(&self, action: Action) -> Option<Action> {
        let mut action = action;
        if let (Some(size), Some(most)) = (action.size(), self.max_size)
            && size > most
        {
            if size >= IMPOSSIBLE_SIZE {
                return None;
            }
            action = action.with_size(most);
        }
        if let Some(most) = self.max_align.filter(|&most| action.align().bytes() > most) {
            action = action.with_align(Align::new(most as u64).unwrap_or(Align::NATURAL));
        }
        // Avoiding one kind of call may lead to another that must be avoided.
        let avoid_each = |action| self.triggers.iter().try_fold(action, |action, trigger| trigger.avoid(action));
        let fitted = (0..self.triggers.len()).try_fold(action, |action, _| avoid_each(action))?;
        self.triggers.iter().all(|trigger| trigger.avoid(fitted) == Some(fitted)).then_some(fitted)
    }

    pub(crate) fn fit_script(&self, events: &[Event]) -> Vec<Event> {
        events.iter().filter_map(|&event| Some(Event { action: self.fit(event.action)?, ..event })).collect()
    }

    pub(crate) fn fit_plan(&self, plan: &mut Plan) {
        if self.spare_nothing() {
            return;
        }
        let products = &mut plan.products;
        let mut fit = |op: Op| match op.call(products).map(|call| (call, self.fit(Action::Call(call)))) {
            Some((_, None)) => Op::new(Kind::Nothing, op.slot, 0),
            Some((call, Some(Action::Call(fitted)))) if fitted != call => Op::of(fitted, op.slot, products),
            _ => op,
        };
        for program in &mut plan.programs {
            program.ops = Arc::new(program.ops.iter().map(|&op| fit(op)).collect());
        }
        let ops = plan.programs.iter().flat_map(|program| program.ops.iter());
        plan.max_align = ops.map(|op| op.align).max().unwrap_or_default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_is_moved_out_of_every_trigger_or_dropped() {
        let sizes = |sizes| Trigger { sizes, ..Trigger::ANY };
        let calloc = Trigger::of_every(Action::calloc(0));
        let suppressions = Suppressions {
            triggers: vec![sizes(65..=128), sizes(129..=256), sizes(0..=0), calloc],
            ..Default::default()
        };
        let fit = |action| suppressions.fit(action);
        assert_eq!(fit(Action::calloc(200)), Some(Action::malloc(64)));
        assert_eq!((fit(Action::malloc(0)), fit(Action::FREE)), (Some(Action::malloc(1)), Some(Action::FREE)));
        assert_eq!(fit(Action::calloc(u64::MAX)), None);
        assert!(sizes(65..=128).touches(&sizes(129..=256)) && !sizes(0..=0).touches(&sizes(65..=128)));
    }
}
