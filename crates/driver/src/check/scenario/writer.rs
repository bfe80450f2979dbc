//! Writing a script from code.

use crate::event::{Action, Event};
use crate::plan::Align;

pub(super) const NATURAL: Align = Align::NATURAL;

#[derive(Default)]
pub(super) struct Writer {
    pub(super) events: Vec<Event>,
    names: u32,
}

impl Writer {
    pub(super) fn on(&mut self, name: u32, action: Action) {
        self.events.push(Event { thread: 0, name, action });
    }

    pub(super) fn allocate(&mut self, action: Action) -> u32 {
        self.names += 1;
        self.on(self.names, action);
        self.names
    }

    pub(super) fn malloc(&mut self, size: u64) -> u32 {
        self.allocate(Action::Malloc { size, align: NATURAL })
    }

    /// Makes the allocations, and then frees them all.
    pub(super) fn together(&mut self, actions: impl IntoIterator<Item = Action>) {
        let names: Vec<u32> = actions.into_iter().map(|action| self.allocate(action)).collect();
        names.into_iter().for_each(|name| self.on(name, Action::Free));
    }
}
