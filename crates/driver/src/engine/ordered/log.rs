//! The record of an exploration, which outlives a crash, and the script that it amounts to.

use super::exploration::Exploration;
use super::slots::ThreadSlot;
use crate::event::{Action, Event, Site};
use crate::system::watch::StatusPage;

/// What a thread slot did. A call is named by its place in the exploration's list of actions.
#[derive(Clone, Copy)]
pub(super) enum Entry {
    Call { action: u16, slot: u16 },
    Resume,
    Held { offset: u32 },
}

impl Entry {
    pub(super) fn log(self, thread_slot: ThreadSlot, status_page: &StatusPage) {
        let (tag, value) = match self {
            Self::Call { action, slot } => (0, u32::from(action) << 16 | u32::from(slot)),
            Self::Resume => (1, 0),
            Self::Held { offset } => (2, offset),
        };
        status_page.schedule.push(tag << 48 | (thread_slot.0 as u64) << 32 | u64::from(value));
    }

    fn read(word: u64) -> (usize, Self) {
        let entry = match word >> 48 {
            0 => Self::Call { action: (word >> 16) as u16, slot: word as u16 },
            1 => Self::Resume,
            _ => Self::Held { offset: word as u32 },
        };
        (usize::from((word >> 32) as u16), entry)
    }
}

/// Every thread gets a number of its own, and every block a name of its own.
pub(crate) fn script_of_log(exploration: &Exploration, build: u32, status_page: &StatusPage) -> Vec<Event> {
    let actions = exploration.actions();
    // Each event, and where its thread was then preempted.
    let mut events: Vec<(Event, Option<u32>)> = Vec::new();
    let (mut threads, mut latest) = (vec![0; exploration.threads], vec![None; exploration.threads]);
    let mut names = vec![0; exploration.slots];
    let (mut thread_count, mut name_count) = (0, 0);
    for (thread_slot, entry) in
        status_page.schedule.iter().map(Entry::read).filter(|&(thread_slot, _)| thread_slot < exploration.threads)
    {
        let (action, slot) = match entry {
            Entry::Call { action: index, slot } => (actions.get(usize::from(index)).copied(), usize::from(slot)),
            Entry::Resume => (Some(Action::Resume), 0),
            Entry::Held { offset } => {
                if let Some((_, hold)) = latest[thread_slot].and_then(|index: usize| events.get_mut(index)) {
                    *hold = Some(offset);
                }
                continue;
            }
        };
        // A damaged heap may have written over the log.
        let (Some(action), Some(name)) = (action, names.get_mut(slot)) else { break };
        if action == Action::Start {
            threads[thread_slot] = thread_count;
            thread_count += 1;
        } else if action.allocates() {
            *name = name_count;
            name_count += 1;
        }
        latest[thread_slot] = Some(events.len());
        events.push((Event { thread: threads[thread_slot], name: *name, action }, None));
    }
    let with_hold = |(event, hold): (Event, Option<u32>)| {
        hold.map(|offset| Event { action: Action::Hold(Site { build, offset }), ..event }).into_iter().chain([event])
    };
    events.into_iter().flat_map(with_hold).collect()
}
