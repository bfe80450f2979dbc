//! What an allocator is spared: what the user says that it does not promise, and what a check steps
//! around once that has shown a fault.

use std::ops::RangeInclusive;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::event::{Action, Event};
use crate::fault::{Rule, Waived};
use crate::input::units::show_size;
use crate::plan::{Align, IMPOSSIBLE_SIZE, Kind, Op, Plan};

#[derive(Clone, Debug, Default)]
pub(crate) struct Concessions {
    pub(crate) min_align: Option<usize>,
    pub(crate) max_align: Option<usize>,
    pub(crate) max_size: Option<u64>,
    /// Freed memory need not be used again.
    pub(crate) is_arena: bool,
    pub(crate) waived: Waived,
    pub(crate) detours: Vec<Detour>,
}

/// The calls that bring a fault about.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Detour {
    /// The word for the call in a script. `None` stands for any.
    pub(crate) call: Option<String>,
    pub(crate) sizes: RangeInclusive<u64>,
    pub(crate) least_align: Align,
}

impl Detour {
    pub(crate) const ANY: Self = Self { call: None, sizes: 0..=u64::MAX, least_align: Align::NATURAL };

    pub(crate) fn of_every(action: Action) -> Self {
        Self { call: Some(action.word().to_owned()), ..Self::ANY }
    }

    /// The nearest call that is not among these. `None` if there is none.
    pub(crate) fn around(&self, action: Action) -> Option<Action> {
        let is_among = self.call.as_ref().is_none_or(|call| call == action.word())
            && action.size().map_or(self.call.is_some(), |size| self.sizes.contains(&size))
            && action.align() >= self.least_align;
        let &smallest = self.sizes.start();
        let &largest = self.sizes.end();
        match action.size() {
            _ if !is_among => Some(action),
            // What follows such a request takes it to have failed.
            Some(size) if size >= IMPOSSIBLE_SIZE => None,
            Some(_) if self.least_align != Align::NATURAL => Some(action.with_align(Align::NATURAL)),
            Some(_) if smallest > 1 => Some(action.with_size(smallest - 1)),
            Some(_) if largest < u64::MAX => Some(action.with_size(largest + 1)),
            Some(size) if action.allocates() && !action.is_operator() => {
                Some(Action::Malloc { size, align: action.align() })
            }
            Some(size) if action.allocates() => Some(Action::malloc(size)),
            _ => action.frees().then_some(Action::Free),
        }
    }

    pub(crate) fn around_all(&self, events: &[Event]) -> Vec<Event> {
        events.iter().filter_map(|&event| Some(Event { action: self.around(event.action)?, ..event })).collect()
    }

    /// Whether some call is among both, or lies just between them.
    pub(crate) fn touches(&self, other: &Self) -> bool {
        let meet = |one: &Self, other: &Self| *one.sizes.start() <= other.sizes.end().saturating_add(1);
        self.call == other.call
            && (self.least_align == Align::NATURAL) == (other.least_align == Align::NATURAL)
            && meet(self, other)
            && meet(other, self)
    }
}

impl std::fmt::Display for Detour {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.call {
            Some(call) if call == "load" => out.write_str("threads that open the library"),
            Some(call) if call == "destructor" => out.write_str("calls from destructors"),
            Some(call) => write!(out, "calls of `{call}`"),
            None => out.write_str("requests"),
        }?;
        match (*self.sizes.start(), *self.sizes.end()) {
            (0, u64::MAX) => Ok(()),
            (0, 0) => out.write_str(" for 0 bytes"),
            (IMPOSSIBLE_SIZE, _) => out.write_str(" for more than any machine has"),
            (smallest, u64::MAX) => write!(out, " for more than {}", show_size(smallest - 1)),
            (smallest, largest) => write!(out, " for {smallest} to {largest} bytes"),
        }?;
        match self.least_align {
            Align::NATURAL => Ok(()),
            align => write!(out, " aligned to {} or more", align.bytes()),
        }
    }
}

impl Concessions {
    fn spare_nothing(&self) -> bool {
        self.detours.is_empty() && self.max_size.is_none() && self.max_align.is_none()
    }

    /// Whether a known fault lies in the way of the calls that the C library makes for a new thread.
    pub(crate) fn endanger_the_c_library(&self) -> bool {
        let is_ordinary = |detour: &Detour| {
            matches!(detour.call.as_deref(), None | Some("calloc" | "realloc"))
                && detour.least_align == Align::NATURAL
                && *detour.sizes.start() < 1024
                && *detour.sizes.end() > 0
        };
        [Rule::Zeroing, Rule::ReallocContents, Rule::Service].into_iter().any(|rule| !self.waived.enforces(rule))
            || self.detours.iter().any(is_ordinary)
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
        // One detour may lead into another.
        let around_each = |action| self.detours.iter().try_fold(action, |action, detour| detour.around(action));
        let fitted = (0..self.detours.len()).try_fold(action, |action, _| around_each(action))?;
        self.detours.iter().all(|detour| detour.around(fitted) == Some(fitted)).then_some(fitted)
    }

    pub(crate) fn fit_script(&self, events: &[Event]) -> Vec<Event> {
        events.iter().filter_map(|&event| Some(Event { action: self.fit(event.action)?, ..event })).collect()
    }

    pub(crate) fn fit_plan(&self, plan: &mut Plan) {
        if self.spare_nothing() {
            return;
        }
        let products = &mut plan.products;
        let mut fit = |op: Op| match Action::of(op, products).map(|action| (action, self.fit(action))) {
            Some((_, None)) => Op::new(Kind::Nothing, op.slot, 0),
            Some((_, Some(Action::Free))) if op.kind == Kind::ReleaseSized => Op { kind: Kind::Release, ..op },
            Some((action, Some(fitted))) if fitted != action => fitted.op(op.slot, products).unwrap_or(op),
            _ => op,
        };
        for lane in &mut plan.lanes {
            lane.ops = Arc::new(lane.ops.iter().map(|&op| fit(op)).collect());
        }
        let ops = plan.lanes.iter().flat_map(|lane| lane.ops.iter());
        plan.max_align = ops.map(|op| op.align).max().unwrap_or_default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_is_moved_out_of_every_detour_or_dropped() {
        let sizes = |sizes| Detour { sizes, ..Detour::ANY };
        let calloc = Detour { call: Some("calloc".to_owned()), ..Detour::ANY };
        let concessions = Concessions {
            detours: vec![sizes(65..=128), sizes(129..=256), sizes(0..=0), calloc],
            ..Default::default()
        };
        let fit = |action| concessions.fit(action);
        assert_eq!(fit(Action::Calloc { size: 200, align: Align::NATURAL }), Some(Action::malloc(64)));
        assert_eq!((fit(Action::malloc(0)), fit(Action::Free)), (Some(Action::malloc(1)), Some(Action::Free)));
        assert_eq!(fit(Action::Calloc { size: u64::MAX, align: Align::NATURAL }), None);
        assert!(sizes(65..=128).touches(&sizes(129..=256)) && !sizes(0..=0).touches(&sizes(65..=128)));
    }
}
