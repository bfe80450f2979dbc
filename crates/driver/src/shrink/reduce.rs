//! Delta debugging on scripts.

use std::collections::{HashMap, HashSet};

use crate::event::{Action, Event};
use crate::plan::Align;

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
        let candidate = repaired(events);
        let better = candidate != self.best && (self.in_time)() && (self.fails)(&candidate);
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

    fn cut_pairs(&mut self) {
        let len = self.best.len();
        if len <= SHORT {
            _ = (0..len).any(|one| (0..one).any(|other| self.without(|index| index == one || index == other)));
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
            let Some(&Event { name, action: Action::Realloc { size }, .. }) = self.best.get(index) else { continue };
            let mut events = self.best.clone();
            events.remove(index);
            if let Some(earlier) =
                events[..index].iter_mut().rfind(|event| event.name == name && event.action.size().is_some())
            {
                earlier.action = resized(earlier.action, size);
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
            let plain = |action: Action, align| {
                action.size().filter(|_| action.allocates()).map_or(action, |size| Action::Malloc { size, align })
            };
            _ = replace(self, &|action| plain(action, Align::NATURAL))
                || replace(self, &|action| plain(action, action.align()));
            let smaller = [16, 64, 256, 1024, 4096, 65_536]
                .into_iter()
                .filter(|&size| Some(size) < self.best[index].action.size());
            _ = smaller.collect::<Vec<_>>().into_iter().any(|size| replace(self, &|action| resized(action, size)));
        }
    }
}

fn resized(action: Action, size: u64) -> Action {
    match action {
        Action::Malloc { align, .. } => Action::Malloc { size, align },
        Action::Calloc { align, .. } => Action::Calloc { size, align },
        Action::AlignedAlloc { align, .. } => Action::AlignedAlloc { size, align },
        Action::Realloc { .. } => Action::Realloc { size },
        other => other,
    }
}

/// The shortest script found that still `fails`. Each block in `events` has a name of its own.
pub(super) fn reduce(events: Vec<Event>, in_time: &dyn Fn() -> bool, fails: &mut Fails) -> Vec<Event> {
    let mut reducer = Reducer { best: events, in_time, fails };
    loop {
        let before = reducer.best.len();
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
