//! A script with nothing left implicit: every thread's start, and the frees at its end.

use foldhash::HashMap;

use super::slots::{BlockSlot, ThreadSlot};
use crate::call::IMPOSSIBLE_SIZE;
use crate::event::{Action, Event};

/// One operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Step {
    pub(crate) thread_slot: ThreadSlot,
    pub(crate) slot: BlockSlot,
    pub(crate) action: Action,
    /// The step's number in the script. Steps that are added at the end have numbers past the script's.
    pub(crate) operation: usize,
    /// Set on the start of a thread that will make calls from a thread-local destructor.
    pub(crate) needs_thread_local: bool,
}

impl Step {
    pub(super) fn new(thread_slot: ThreadSlot, action: Action, operation: usize) -> Self {
        Self { thread_slot, slot: BlockSlot(0), action, operation, needs_thread_local: false }
    }
}

#[derive(Default)]
pub(crate) struct Steps {
    pub(crate) steps: Vec<Step>,
    pub(crate) thread_slots: usize,
    pub(crate) slots: usize,
    pub(crate) peak_bytes: u64,
}

/// A thread that has started, and not yet exited.
#[derive(Clone, Copy)]
struct Thread {
    thread_slot: ThreadSlot,
    start: usize,
    destructor: Option<u8>,
}

#[derive(Clone, Copy)]
struct Block {
    thread: u32,
    size: u64,
}

#[derive(Default)]
struct Expander {
    done: Steps,
    threads: HashMap<u32, Thread>,
    /// A preemption waits here for its thread's next operation, which may need that thread started first.
    holds: HashMap<u32, Step>,
    /// The thread slot that each thread had when it exited.
    exited: HashMap<u32, ThreadSlot>,
    vacant_thread_slots: Vec<ThreadSlot>,
    names: HashMap<u32, BlockSlot>,
    blocks: Vec<Option<Block>>,
    vacant_slots: Vec<BlockSlot>,
    /// The slot that each thread is freeing. To give it out again would end a preemption inside that free.
    emptying: HashMap<u32, BlockSlot>,
    bytes: u64,
}

impl Steps {
    /// What cannot be played is left out, so that any part of a script is a script.
    pub(crate) fn of(events: &[Event]) -> Self {
        let mut expander = Expander::default();
        for (operation, (&event, is_resumed)) in events.iter().zip(resumptions(events)).enumerate() {
            expander.push(event, operation, is_resumed);
        }
        expander.finish(events.len())
    }
}

/// For each event, whether its thread's next operation is to resume it.
fn resumptions(events: &[Event]) -> Vec<bool> {
    let mut resuming = foldhash::HashSet::default();
    let mut resumptions = vec![false; events.len()];
    for (event, is_resumed) in events.iter().zip(&mut resumptions).rev() {
        *is_resumed = resuming.contains(&event.thread);
        match event.action {
            Action::Resume => {
                resuming.insert(event.thread);
            }
            Action::Hold(_) => {}
            _ => {
                resuming.remove(&event.thread);
            }
        }
    }
    resumptions
}

impl Expander {
    fn start(&mut self, thread: u32, operation: usize) -> Thread {
        *self.threads.entry(thread).or_insert_with(|| {
            let thread_slot = self.vacant_thread_slots.pop().unwrap_or(ThreadSlot(self.done.thread_slots));
            self.done.thread_slots = self.done.thread_slots.max(thread_slot.0 + 1);
            self.done.steps.push(Step::new(thread_slot, Action::Start, operation));
            Thread { thread_slot, start: self.done.steps.len() - 1, destructor: None }
        })
    }

    fn push(&mut self, Event { thread, name, action }: Event, operation: usize, is_resumed: bool) {
        let known = self.threads.get(&thread).copied();
        let is_void = match action {
            Action::Hold(_) => {
                self.holds.insert(thread, Step::new(ThreadSlot(0), action, operation));
                return;
            }
            // A thread can be preempted in its exit, so its thread slot is still known then.
            Action::Resume if known.is_none() => return self.resume_exit(thread, operation, is_resumed),
            Action::Refuse(_) | Action::Allow => {
                return self.done.steps.push(Step::new(ThreadSlot(0), action, operation));
            }
            Action::Start => known.is_some(),
            Action::Exit => known.is_none(),
            Action::Destructor(round) => known.is_some_and(|known| known.destructor >= Some(round)),
            Action::Merge | Action::Shrink | Action::Print => true,
            _ => action.has_name() && !action.allocates() && !self.names.contains_key(&name),
        };
        if is_void {
            return;
        }
        let Thread { thread_slot, start, .. } = self.start(thread, operation);
        if let Some(hold) = self.holds.remove(&thread) {
            let before = self.done.steps.len() - usize::from(action == Action::Start);
            self.done.steps.insert(before, Step { thread_slot, ..hold });
            self.threads.entry(thread).and_modify(|thread| thread.start += usize::from(action == Action::Start));
        }
        if action != Action::Resume {
            self.vacant_slots.extend(self.emptying.remove(&thread));
        }
        let slot = if action.has_name() { self.slot(thread, name, action) } else { BlockSlot(0) };
        match action {
            Action::Start => return,
            Action::Exit => self.retire(thread, thread_slot, is_resumed),
            Action::Destructor(round) => {
                self.done.steps[start].needs_thread_local |= round == 0;
                self.threads.entry(thread).and_modify(|thread| thread.destructor = Some(round));
            }
            _ => {}
        }
        self.done.steps.push(Step { slot, ..Step::new(thread_slot, action, operation) });
    }

    /// The thread slot of a thread that exits is free at once, unless that thread is preempted in its exit, or waits in
    /// it.
    fn retire(&mut self, thread: u32, thread_slot: ThreadSlot, is_resumed: bool) {
        self.threads.remove(&thread);
        let is_held = self.done.steps.last().is_some_and(|last| matches!(last.action, Action::Hold(_)));
        if is_held || is_resumed {
            self.exited.insert(thread, thread_slot);
        } else {
            self.vacant_thread_slots.insert(0, thread_slot);
        }
    }

    fn resume_exit(&mut self, thread: u32, operation: usize, is_resumed: bool) {
        if let Some(thread_slot) = self.exited.remove(&thread) {
            if let Some(hold) = self.holds.remove(&thread) {
                self.done.steps.push(Step { thread_slot, ..hold });
            }
            self.retire(thread, thread_slot, is_resumed);
            self.done.steps.push(Step::new(thread_slot, Action::Resume, operation));
        }
    }

    fn slot(&mut self, thread: u32, name: u32, action: Action) -> BlockSlot {
        if action.allocates() {
            let slot = self.vacant_slots.pop().unwrap_or(BlockSlot(self.blocks.len()));
            self.blocks.resize(self.blocks.len().max(slot.0 + 1), None);
            self.names.insert(name, slot);
        }
        let slot = self.names[&name];
        let old_size = self.blocks[slot].map_or(0, |block| block.size);
        let size = action.size().filter(|&size| size < IMPOSSIBLE_SIZE).unwrap_or(old_size);
        self.blocks[slot] = (!action.frees()).then_some(Block { thread, size });
        self.bytes = self.bytes - old_size + if action.frees() { 0 } else { size };
        self.done.peak_bytes = self.done.peak_bytes.max(self.bytes);
        if action.frees() {
            self.names.remove(&name);
            self.emptying.insert(thread, slot);
        }
        slot
    }

    /// Each block that is left is freed by the thread that last used it, or else by one that still lives.
    fn finish(mut self, operation: usize) -> Steps {
        let survivor = self.threads.keys().copied().min().unwrap_or(0);
        for (slot, block) in std::mem::take(&mut self.blocks).into_iter().enumerate() {
            self.done.slots = slot + 1;
            if let Some(Block { thread, .. }) = block {
                let thread_slot = self
                    .start(if self.threads.contains_key(&thread) { thread } else { survivor }, operation)
                    .thread_slot;
                self.done.steps.push(Step { slot: BlockSlot(slot), ..Step::new(thread_slot, Action::FREE, operation) });
            }
        }
        // A thread in its destructors cannot wait for another round.
        let mut ending: Vec<ThreadSlot> = self
            .threads
            .values()
            .filter(|thread| thread.destructor.is_some())
            .map(|thread| thread.thread_slot)
            .collect();
        ending.sort_unstable();
        self.done.steps.extend(ending.into_iter().map(|thread_slot| Step::new(thread_slot, Action::Exit, operation)));
        Steps { thread_slots: self.done.thread_slots.max(1), ..self.done }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::script::Script;

    fn words(script: &str) -> Vec<String> {
        let steps = Steps::of(&Script::parse(script).unwrap().events).steps;
        steps.iter().map(|step| format!("{} {}", step.thread_slot.0, step.action.word())).collect()
    }

    #[test]
    fn starts_and_last_frees_are_added() {
        let expected = ["0 start", "0 malloc", "1 start", "1 hold", "1 malloc", "0 exit", "1 free", "1 free"];
        assert_eq!(words("7 malloc a 1\n3 hold 1:1\n3 malloc b 1\n7 exit\n9 free c\n9 exit"), expected);
    }

    #[test]
    fn a_free_that_is_held_keeps_its_slot() {
        let script = Script::parse("0 malloc a 1\n0 hold 1:1\n0 free a\n1 malloc b 1\n0 resume\n0 malloc c 1").unwrap();
        let steps = Steps::of(&script.events).steps;
        let slots: Vec<usize> = steps.iter().filter(|step| step.action.allocates()).map(|step| step.slot.0).collect();
        assert_eq!(slots, [0, 1, 0]);
    }

    #[test]
    fn a_thread_that_is_held_in_its_exit_keeps_its_thread_slot() {
        let expected = ["0 start", "0 hold", "0 exit", "1 start", "0 resume"];
        assert_eq!(words("0 start\n0 hold 1:1\n0 exit\n1 start\n0 resume"), expected);
    }
}
