//! Delta debugging on scripts.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use crate::call::{Align, Function};
use crate::event::{Action, Event, Hook, InjectedFailure, count_preemptions};

type Fails<'f> = dyn FnMut(&[Event]) -> bool + 'f;

/// Pairs of cuts are tried below this length.
const SHORT: usize = 24;

struct Reducer<'r, 'f> {
    best: Vec<Event>,
    in_time: &'r dyn Fn() -> bool,
    fails: &'r mut Fails<'f>,
}

/// Drops what refers to a block that is no longer allocated.
fn repaired(events: impl Iterator<Item = Event>) -> Vec<Event> {
    let mut allocated = HashSet::new();
    let sound = |event: &Event| match event.action {
        action if action.allocates() => allocated.insert(event.name),
        action => !action.has_name() || allocated.contains(&event.name),
    };
    events.filter(sound).collect()
}

impl Reducer<'_, '_> {
    fn attempt(&mut self, events: impl Iterator<Item = Event>) -> bool {
        if !(self.in_time)() {
            return false;
        }
        let candidate = repaired(events);
        let better = candidate != self.best && (self.fails)(&candidate);
        if better {
            self.best = candidate;
        }
        better
    }

    fn without(&mut self, cut: impl Fn(usize) -> bool) -> bool {
        let events = self.best.clone();
        self.attempt(events.into_iter().enumerate().filter(|&(index, _)| !cut(index)).map(|(_, event)| event))
    }

    /// Cuts runs of operations, from long ones to single ones, and from the end to the start.
    fn cut_runs(&mut self) {
        let mut run = self.best.len().div_ceil(2);
        while run > 0 && (self.in_time)() {
            let mut end = self.best.len();
            while end > 0 && (self.in_time)() {
                let start = end.saturating_sub(run);
                self.without(|index| (start..end).contains(&index));
                end = start.min(self.best.len());
            }
            run = (run / 2).min(self.best.len().div_ceil(2));
        }
    }

    /// Cuts whole blocks and whole threads, whose operations lie far apart.
    fn cut_groups(&mut self, group_of: fn(&Event) -> Option<u32>) {
        let mut groups: Vec<u32> = self.best.iter().filter_map(group_of).collect();
        groups.sort_unstable();
        groups.dedup();
        // Finer cuts than this are left to `cut_runs`.
        let sizes = std::iter::successors(Some(groups.len().div_ceil(2)), |&size| (size > 1).then(|| size.div_ceil(2)));
        for size in sizes.take(4).filter(|&size| size > 0) {
            for part in groups.chunks(size).rev() {
                let is_kept = |event: &Event| group_of(event).is_none_or(|group| part.binary_search(&group).is_err());
                self.attempt(self.best.clone().into_iter().filter(is_kept));
            }
        }
    }

    /// Cuts every operation of a kind at once.
    fn cut_kinds(&mut self) {
        let kinds: [fn(Action) -> bool; 7] = [
            |action| matches!(action, Action::Destructor(_)),
            |action| action == Action::Exit,
            |action| action == Action::Start,
            |action| action == Action::USABLE,
            |action| action.resizes(),
            |action| action.frees(),
            |action| action == Action::Resume,
        ];
        for is_of_the_kind in kinds {
            self.attempt(self.best.clone().into_iter().filter(|event| !is_of_the_kind(event.action)));
        }
    }

    /// Cuts preemptions, and the resumptions that go with them, from many at once to single ones.
    fn cut_preemptions(&mut self) {
        let mut size = count_preemptions(&self.best).div_ceil(2);
        while size > 0 && (self.in_time)() {
            let mut from = 0;
            while from < count_preemptions(&self.best) && (self.in_time)() {
                let shorter = without_preemptions(&self.best, from..from + size);
                if !self.attempt(shorter.into_iter()) {
                    from += size;
                }
            }
            size = (size / 2).min(count_preemptions(&self.best));
        }
    }

    fn cut_pairs(&mut self) {
        let len = self.best.len();
        if len > SHORT {
            return;
        }
        for one in 0..len {
            for other in 0..one {
                if self.without(|index| index == one || index == other) {
                    return;
                }
            }
        }
    }

    fn merge_threads(&mut self) {
        let threads: HashSet<u32> = self.best.iter().map(|event| event.thread).collect();
        let mut threads: Vec<u32> = threads.into_iter().collect();
        threads.sort_unstable();
        for pair in threads.windows(2).rev().take(SHORT) {
            let moved =
                |event: Event| Event { thread: if event.thread == pair[1] { pair[0] } else { event.thread }, ..event };
            self.attempt(self.best.clone().into_iter().map(moved));
        }
    }

    /// Gives a block its next size from the start, in place of a realloc.
    fn fold_reallocs(&mut self) {
        for index in (0..self.best.len().min(4 * SHORT)).rev() {
            let Some(&Event { name, action, .. }) = self.best.get(index) else { continue };
            let (Some(Function::REALLOC), Some(size)) = (action.function(), action.size()) else { continue };
            let mut events = self.best.clone();
            events.remove(index);
            if let Some(earlier) =
                events[..index].iter_mut().rfind(|event| event.name == name && event.action.size().is_some())
            {
                earlier.action = earlier.action.with_size(size);
                self.attempt(events.into_iter());
            }
        }
    }

    /// Turns each call into the plainest one that keeps the fault.
    fn simplify(&mut self) {
        for index in 0..self.best.len().min(SHORT) {
            let replace = |reducer: &mut Self, change: &dyn Fn(Action) -> Action| {
                let mut events = reducer.best.clone();
                events[index].action = change(events[index].action);
                reducer.attempt(events.into_iter())
            };
            let plain = |action: Action, align| match action {
                Action::Call(call) if action.allocates() => Action::Call(call.plainest().with_align(align)),
                Action::Call(call) => Action::Call(call.plainest()),
                Action::Hook(Hook::Extend(_)) => Action::Hook(Hook::Extend(1)),
                Action::Refuse(refusal) => Action::Refuse(InjectedFailure { onward: false, ..refusal }),
                other => other,
            };
            if !replace(self, &|action| plain(action, Align::NATURAL)) {
                replace(self, &|action| plain(action, action.align()));
                replace(self, &|action| action.with_align(Align::NATURAL));
            }
            let size = self.best[index].action.size();
            // A size of 0 is a case of its own, so it stays only where it matters.
            for other in [16, 64, 256, 1024, 4096, 65_536] {
                let is_simpler = Some(other) < size || size == Some(0);
                if is_simpler && replace(self, &|action| action.with_size(other)) {
                    break;
                }
            }
        }
    }
}

/// `events` without the preemptions that have these numbers.
fn without_preemptions(events: &[Event], cut: Range<usize>) -> Vec<Event> {
    let mut numbers = 0..;
    let is_kept = |event: &Event| {
        !matches!(event.action, Action::Hold(_)) || numbers.next().is_some_and(|number| !cut.contains(&number))
    };
    events.iter().copied().filter(is_kept).collect()
}

/// The shortest script found that still `fails`. Each block in `events` has a name of its own.
pub(super) fn reduce(events: Vec<Event>, in_time: &dyn Fn() -> bool, fails: &mut Fails) -> Vec<Event> {
    let mut reducer = Reducer { best: events, in_time, fails };
    reducer.cut_preemptions();
    reducer.cut_kinds();
    loop {
        let before = reducer.best.len();
        reducer.cut_groups(|event| Some(event.thread));
        reducer.cut_groups(|event| event.action.has_name().then_some(event.name));
        reducer.merge_threads();
        reducer.cut_runs();
        reducer.fold_reallocs();
        reducer.simplify();
        reducer.cut_pairs();
        if reducer.best.len() == before {
            return reducer.best;
        }
    }
}

/// Gives a name that is used again for another block a number of its own.
pub(super) fn with_unique_names(events: &[Event]) -> Vec<Event> {
    let (mut names, mut next) = (HashMap::new(), 0);
    let rename = |event: &Event| {
        if event.action.allocates() {
            names.insert(event.name, next);
            next += 1;
        }
        Event { name: names.get(&event.name).copied().unwrap_or(u32::MAX), ..*event }
    };
    events.iter().map(rename).collect()
}

/// Numbers threads and names from 0, in the order in which they appear.
pub(super) fn renumbered(events: &[Event]) -> Vec<Event> {
    let (mut threads, mut names) = (HashMap::new(), HashMap::new());
    let number = |known: &mut HashMap<u32, u32>, old| {
        let next = known.len() as u32;
        *known.entry(old).or_insert(next)
    };
    let renumber = |event: &Event| Event {
        thread: number(&mut threads, event.thread),
        name: if event.action.has_name() { number(&mut names, event.name) } else { 0 },
        action: event.action,
    };
    events.iter().map(renumber).collect()
}
