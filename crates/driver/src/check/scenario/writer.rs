//! Writing a script from code.

use crate::call::Align;
use crate::event::{Action, Event};

pub(super) const NATURAL: Align = Align::NATURAL;

#[derive(Default)]
pub(super) struct Writer {
    pub(super) events: Vec<Event>,
    names: u32,
    thread: u32,
}

impl Writer {
    /// What follows is done by `thread`.
    pub(super) fn by(&mut self, thread: u32) -> &mut Self {
        self.thread = thread;
        self
    }

    pub(super) fn on(&mut self, name: u32, action: Action) {
        self.events.push(Event { thread: self.thread, name, action });
    }

    pub(super) fn allocate(&mut self, action: Action) -> u32 {
        self.names += 1;
        self.on(self.names, action);
        self.names
    }

    pub(super) fn malloc(&mut self, size: u64) -> u32 {
        self.allocate(Action::malloc(size))
    }

    pub(super) fn mallocs(&mut self, count: u64, size: u64) -> Vec<u32> {
        (0..count).map(|_| self.malloc(size)).collect()
    }

    pub(super) fn realloc(&mut self, name: u32, size: u64) {
        self.on(name, Action::realloc(size));
    }

    pub(super) fn free_all(&mut self, names: impl IntoIterator<Item = u32>) {
        for name in names {
            self.on(name, Action::FREE);
        }
    }

    pub(super) fn exit(&mut self) {
        self.on(0, Action::Exit);
    }

    /// Makes the allocations, and then frees them all.
    pub(super) fn together(&mut self, actions: impl IntoIterator<Item = Action>) {
        let names: Vec<u32> = actions.into_iter().map(|action| self.allocate(action)).collect();
        self.free_all(names);
    }
}
