//! A kind of call that brings a fault about, and the nearest call that does not.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::call::{Align, Function, IMPOSSIBLE_SIZE};
use crate::event::{Action, Event};
use crate::input::units::show_size;

/// An action without its numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Operation {
    Call(Function),
    Load,
    Destructor,
}

impl Operation {
    fn of(action: Action) -> Option<Self> {
        match action {
            Action::Load => Some(Self::Load),
            Action::Destructor(_) => Some(Self::Destructor),
            _ => action.function().map(Self::Call),
        }
    }

    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Call(function) => function.word(),
            Self::Load => Action::Load.word(),
            Self::Destructor => Action::Destructor(0).word(),
        }
    }
}

/// The calls that bring a fault about.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Trigger {
    /// `None` stands for any request.
    pub(crate) operation: Option<Operation>,
    pub(crate) sizes: RangeInclusive<u64>,
    pub(crate) least_align: Align,
}

impl Trigger {
    pub(crate) const ANY: Self = Self { operation: None, sizes: 0..=u64::MAX, least_align: Align::NATURAL };

    pub(crate) fn of_every(action: Action) -> Self {
        Self { operation: Operation::of(action), ..Self::ANY }
    }

    /// The nearest call that is not among these. `None` if there is none.
    pub(crate) fn avoid(&self, action: Action) -> Option<Action> {
        let is_among = (self.operation.is_none() || self.operation == Operation::of(action))
            && action.size().map_or(self.operation.is_some(), |size| self.sizes.contains(&size))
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
                Some(Action::malloc_aligned(size, action.align()))
            }
            Some(size) if action.allocates() => Some(Action::malloc(size)),
            _ => action.frees().then_some(Action::FREE),
        }
    }

    pub(crate) fn avoid_all(&self, events: &[Event]) -> Vec<Event> {
        events.iter().filter_map(|&event| Some(Event { action: self.avoid(event.action)?, ..event })).collect()
    }

    /// Whether some call is among both, or lies just between them.
    pub(crate) fn touches(&self, other: &Self) -> bool {
        let meet = |one: &Self, other: &Self| *one.sizes.start() <= other.sizes.end().saturating_add(1);
        self.operation == other.operation
            && (self.least_align == Align::NATURAL) == (other.least_align == Align::NATURAL)
            && meet(self, other)
            && meet(other, self)
    }
}

impl std::fmt::Display for Trigger {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.operation {
            Some(Operation::Load) => out.write_str("threads that open the library"),
            Some(Operation::Destructor) => out.write_str("calls from destructors"),
            Some(Operation::Call(function)) => write!(out, "calls of `{}`", function.word()),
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
