//! Playing a script's operations on a heap, and keeping track of what its names point to.

use std::collections::{BTreeSet, HashMap};

use super::design::Design;
use super::heaps::Stepped;
use super::layout::{Allocation, Layout};
use crate::call::Align;
use crate::event::{Action, Event};
use crate::input::InputError;
use crate::workload::script::Script;

/// What a name holds.
#[derive(Clone, Copy)]
enum Variable {
    /// The name's allocation failed.
    Null,
    Live(Allocation, Align),
    Dangling(Dangling),
}

/// A pointer whose block was freed.
#[derive(Clone, Copy)]
pub(super) struct Dangling {
    pub(super) pointer: usize,
    pub(super) freed_in_step: usize,
}

/// What an operation came to.
#[derive(Clone, Copy)]
pub(super) enum Outcome {
    Allocated(Allocation),
    Resized {
        old: Allocation,
        new: Allocation,
    },
    Freed(Allocation),
    Usable(Allocation),
    /// A `free` or `usable` of a name whose allocation failed.
    Null,
    /// `kept` is the block that could not be resized.
    NoRoom {
        size: usize,
        align: Align,
        kept: Option<Allocation>,
    },
    TooAligned {
        most: usize,
    },
    NotTheOwner(Allocation),
    DoubleFreeRefused(Dangling),
    /// The pointer has been handed out again, so the heap freed `victim`.
    DoubleFreeAccepted {
        dangling: Dangling,
        victim: Allocation,
    },
    /// The heap cannot refuse it, so it was not asked. `victim` has the pointer now.
    DoubleFreeSkipped {
        dangling: Dangling,
        victim: Option<Allocation>,
    },
    UseAfterFree(Dangling),
    /// The operation concerns no block.
    Other,
}

impl Outcome {
    /// The pointer that was returned or freed.
    pub(super) fn pointer(self) -> Option<usize> {
        match self {
            Self::Allocated(block) | Self::Freed(block) | Self::Usable(block) => Some(block.pointer),
            Self::Resized { new: block, .. } | Self::DoubleFreeAccepted { victim: block, .. } => Some(block.pointer),
            _ => None,
        }
    }

    pub(super) fn succeeded(self) -> bool {
        self.pointer().is_some() || matches!(self, Self::Null | Self::Other)
    }
}

pub(super) struct StepPlayer {
    pub(super) script: Script,
    pub(super) heap: Box<dyn Stepped>,
    pub(super) design: Design,
    pub(super) heap_size: usize,
    variables: HashMap<u32, Variable>,
    /// One for each used block of the heap.
    live: BTreeSet<Allocation>,
    /// The step that is being played, counted from 1.
    step: usize,
}

impl StepPlayer {
    pub(super) fn new(script: Script, heap: Box<dyn Stepped>, design: Design, heap_size: usize) -> Self {
        Self { script, heap, design, heap_size, variables: HashMap::new(), live: BTreeSet::new(), step: 0 }
    }

    pub(super) fn layout(&self) -> Layout {
        Layout::new(self.design, &self.heap.blocks(), self.heap.slabs(), self.live.iter().copied())
    }

    /// Plays the script's event at `index`.
    pub(super) fn play(&mut self, index: usize) -> Result<Outcome, InputError> {
        self.step = index + 1;
        let event = self.script.events[index];
        if !event.action.has_name() {
            self.heap.other(event.action);
            return Ok(Outcome::Other);
        }
        let variable = match self.variables.get(&event.name) {
            // A trace uses a name again after a free, which this heap may have refused.
            Some(Variable::Live(..)) if event.action.allocates() && !self.script.is_a_trace => {
                let cause = format!("`{}` is still live; free it first", self.script.name(event.name));
                return Err(self.script.error(index, cause));
            }
            _ if event.action.allocates() => Variable::Null,
            Some(&variable) => variable,
            None => return Err(self.script.not_live(index)),
        };
        let size = event.action.size().map(|size| usize::try_from(size).unwrap_or(usize::MAX));
        Ok(match (variable, size) {
            (Variable::Null, Some(size)) => self.allocate(event, size),
            (Variable::Null, None) => Outcome::Null,
            (Variable::Live(block, align), Some(size)) => self.resize(event, block, size, align),
            (Variable::Live(block, _), None) if event.action == Action::USABLE => Outcome::Usable(block),
            (Variable::Live(block, _), None) => self.free(event.thread, block),
            (Variable::Dangling(dangling), _) if event.action.frees() => self.free_again(event.thread, dangling),
            (Variable::Dangling(dangling), _) => Outcome::UseAfterFree(dangling),
        })
    }

    fn allocate(&mut self, event: Event, size: usize) -> Outcome {
        let align = event.action.align();
        self.variables.insert(event.name, Variable::Null);
        if let Some(most) = self.design.max_align()
            && align.bytes() > most
        {
            return Outcome::TooAligned { most };
        }
        match self.heap.malloc(event.thread, size, align) {
            Some(pointer) => Outcome::Allocated(self.remember(event, pointer, size, align)),
            None => Outcome::NoRoom { size, align, kept: None },
        }
    }

    fn resize(&mut self, event: Event, old: Allocation, size: usize, align: Align) -> Outcome {
        // Another thread gets the ledger's refusal of the free, before anything has changed.
        if self.design == Design::Ledger && event.thread != old.thread {
            if self.heap.free(event.thread, old.pointer) {
                // The thread had a block of its own at that index, which an empty block makes possible.
                self.take_out(event.thread, old);
            }
            return Outcome::NotTheOwner(old);
        }
        let Some(pointer) = self.heap.realloc(event.thread, old.pointer, size) else {
            return Outcome::NoRoom { size, align, kept: Some(old) };
        };
        self.take_out(event.thread, old);
        Outcome::Resized { old, new: self.remember(event, pointer, size, align) }
    }

    fn free(&mut self, thread: u32, block: Allocation) -> Outcome {
        if !self.heap.free(thread, block.pointer) {
            return Outcome::NotTheOwner(block);
        }
        self.leave_dangling(block);
        Outcome::Freed(self.take_out(thread, block))
    }

    /// Forgets the block that the heap freed for `block`'s pointer, and returns it. The ledger
    /// frees the thread's first block at an index, which may be an empty one before `block`.
    fn take_out(&mut self, thread: u32, block: Allocation) -> Allocation {
        let freed = self.block_at(thread, block.pointer).unwrap_or(block);
        self.live.remove(&freed);
        freed
    }

    fn free_again(&mut self, thread: u32, dangling: Dangling) -> Outcome {
        let victim = self.block_at(thread, dangling.pointer);
        if self.design.double_free_damage().is_some() {
            return Outcome::DoubleFreeSkipped { dangling, victim };
        }
        let is_freed = self.heap.free(thread, dangling.pointer);
        match victim {
            Some(victim) if is_freed => {
                self.live.remove(&victim);
                self.leave_dangling(victim);
                Outcome::DoubleFreeAccepted { dangling, victim }
            }
            _ => Outcome::DoubleFreeRefused(dangling),
        }
    }

    /// The block that the heap would free if `thread` gave it `pointer`.
    fn block_at(&self, thread: u32, pointer: usize) -> Option<Allocation> {
        let from_pointer = self.live.range(Allocation { pointer, ..Allocation::default() }..).copied();
        let mut at_pointer = from_pointer.take_while(|block| block.pointer == pointer);
        at_pointer.find(|block| self.design != Design::Ledger || block.thread == thread)
    }

    fn remember(&mut self, event: Event, pointer: usize, asked: usize, align: Align) -> Allocation {
        let block = Allocation { pointer, asked, step: self.step, name: event.name, thread: event.thread };
        self.live.insert(block);
        self.variables.insert(event.name, Variable::Live(block, align));
        block
    }

    fn leave_dangling(&mut self, block: Allocation) {
        if matches!(self.variables.get(&block.name), Some(&Variable::Live(held, _)) if held == block) {
            let dangling = Dangling { pointer: block.pointer, freed_in_step: self.step };
            self.variables.insert(block.name, Variable::Dangling(dangling));
        }
    }
}
