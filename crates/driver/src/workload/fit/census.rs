//! The second reading of a trace: its blocks, sorted into classes by group, lifetime, size and who freed them.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::histogram::SizeHistogram;
use super::survey::Survey;
use crate::call::{Align, Function};
use crate::event::{Action, Event};

/// A block is short-lived if its thread makes at most this many calls before it is freed.
const SHORT_LIFE: u64 = 1000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Life {
    Short,
    Long,
    /// Never freed, or live for most of the trace.
    Kept,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Class {
    pub(super) group: usize,
    pub(super) life: Life,
    pub(super) is_freed_by_another_group: bool,
    size_class: u32,
}

/// What is known of one class.
#[derive(Default)]
pub(super) struct Blocks {
    /// A block that was resized counts with its size at the peak, or else with its last.
    pub(super) sizes: SizeHistogram,
    pub(super) live_at_peak: SizeHistogram,
    pub(super) callocs: u64,
    pub(super) reallocs: u64,
    pub(super) aligned: u64,
    pub(super) max_align: Align,
    /// The blocks that each group freed, on another thread than their own.
    pub(super) freed_by: BTreeMap<usize, u64>,
}

#[derive(Default)]
pub(super) struct Threads {
    pub(super) calls: u64,
    pub(super) in_all: BTreeSet<u32>,
    pub(super) most_at_once: usize,
    running: BTreeSet<u32>,
}

#[derive(Clone, Copy)]
struct Block {
    size: u64,
    size_at_peak: Option<u64>,
    /// When it was allocated, in the calls of all threads and in those of its own.
    born: (u64, u64),
    thread: u32,
    reallocs: u32,
    is_zeroed: bool,
    align: Align,
}

pub(super) struct Census {
    pub(super) classes: BTreeMap<Class, Blocks>,
    /// By group.
    pub(super) threads: Vec<Threads>,
    pub(super) calls: u64,
    all_calls: u64,
    peak_call: u64,
    groups: HashMap<u32, usize>,
    calls_by_thread: HashMap<u32, u64>,
    /// By name.
    live: Vec<Option<Block>>,
}

/// Small blocks are many, so their sizes average out. A few large ones can decide the peak, and need narrow classes.
fn size_class(size: u64) -> u32 {
    match size {
        0..=1024 => 0,
        1025..=8192 => 1,
        8193..=65536 => 2,
        _ => (size - 1).ilog2(),
    }
}

impl Census {
    pub(super) fn new(survey: Survey) -> Self {
        let groups = survey.groups();
        Self {
            classes: BTreeMap::new(),
            threads: (0..=groups.values().copied().max().unwrap_or(0)).map(|_| Threads::default()).collect(),
            calls: 0,
            all_calls: survey.calls,
            peak_call: survey.peak_call,
            groups,
            calls_by_thread: HashMap::default(),
            live: Vec::new(),
        }
    }

    fn group_of(&self, thread: u32) -> usize {
        self.groups.get(&thread).copied().unwrap_or(0)
    }

    pub(super) fn add(&mut self, Event { thread, name, action }: Event) {
        let group = self.group_of(thread);
        let threads = &mut self.threads[group];
        if action == Action::Exit {
            threads.running.remove(&thread);
        }
        if action.size().is_none() && !action.frees() {
            return;
        }
        if threads.running.insert(thread) {
            threads.in_all.insert(thread);
            threads.most_at_once = threads.most_at_once.max(threads.running.len());
        }
        threads.calls += 1;
        self.calls += 1;
        let own_calls = self.calls_by_thread.entry(thread).or_default();
        *own_calls += 1;
        let born = (self.calls, *own_calls);

        self.live.resize(self.live.len().max(name as usize + 1), None);
        self.live[name as usize] = match (self.live[name as usize], action.size()) {
            (Some(old), Some(size)) if action.resizes() => Some(Block { size, reallocs: old.reallocs + 1, ..old }),
            (old, size) => {
                old.into_iter().for_each(|old| self.count(old, Some(thread)));
                let (is_zeroed, align) = (action.function() == Some(Function::CALLOC), action.align());
                size.map(|size| Block { size, size_at_peak: None, born, thread, reallocs: 0, is_zeroed, align })
            }
        };
        if self.calls == self.peak_call {
            self.live.iter_mut().flatten().for_each(|block| block.size_at_peak = Some(block.size));
        }
    }

    /// Counts the blocks that were never freed.
    pub(super) fn finish(&mut self) {
        std::mem::take(&mut self.live).into_iter().flatten().for_each(|block| self.count(block, None));
    }

    fn count(&mut self, block: Block, freeing_thread: Option<u32>) {
        let lifetime = self.calls - block.born.0;
        let life = if freeing_thread.is_none() || 3 * lifetime > 2 * self.all_calls {
            Life::Kept
        } else if self.calls_by_thread[&block.thread] - block.born.1 > SHORT_LIFE {
            Life::Long
        } else {
            Life::Short
        };
        // Who clears up at the end of a program says nothing of how it runs.
        let other_thread = freeing_thread.filter(|&thread| thread != block.thread && life != Life::Kept);
        let (group, freeing_group) = (self.group_of(block.thread), other_thread.map(|thread| self.group_of(thread)));
        let size = block.size_at_peak.unwrap_or(block.size).max(1);
        let is_freed_by_another_group = freeing_group.is_some_and(|other| other != group);
        let class = Class { group, life, is_freed_by_another_group, size_class: size_class(size) };
        let blocks = self.classes.entry(class).or_default();
        blocks.sizes.add(size);
        block.size_at_peak.inspect(|_| blocks.live_at_peak.add(size));
        blocks.callocs += u64::from(block.is_zeroed);
        blocks.reallocs += u64::from(block.reallocs);
        blocks.aligned += u64::from(block.align != Align::NATURAL);
        blocks.max_align = blocks.max_align.max(block.align);
        freeing_group.inspect(|&other| *blocks.freed_by.entry(other).or_default() += 1);
    }
}
