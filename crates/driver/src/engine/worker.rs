//! The loop that every pass runs.

use std::sync::atomic::Ordering::Relaxed;

use super::caller::Caller;
use super::channel::{Channels, Ends, Halt};
use super::gate::Gate;
use super::observer::{Held, Observer};
use super::signals::Signals;
use crate::call::{Align, Call, Function};
use crate::plan::cursor::Cursor;
use crate::plan::{ENDLESS, Kind, Op, Plan};
use crate::subject::Calls;
use crate::system::watch::{StatusPage, ThreadStatus};

/// Ops between two looks at the outside world.
const CHUNK: usize = 128;

/// What a worker has done since the start.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) calls: u64,
    pub(crate) failed: u64,
}

pub(crate) struct Worker<'a, O: Observer, E = Channels<'a, Held<<O as Observer>::Note>>> {
    index: usize,
    plan: &'a Plan,
    cursor: Cursor<'a>,
    slots: Vec<Held<O::Note>>,
    channels: E,
    signals: &'a Signals,
    status_page: &'a ThreadStatus,
    next_turnover: u64,
    gate: Option<Gate<'a>>,
    /// The position of the gate, if there is one.
    next_gate: u64,
    non_calls: u64,
    caller: Caller<O>,
}

impl<'a, O: Observer> Worker<'a, O> {
    /// A worker for each thread, with all its memory touched.
    pub(super) fn for_plan(
        plan: &'a Plan,
        signals: &'a Signals,
        status_page: &'a StatusPage,
        observer: impl Fn(usize) -> O,
    ) -> Vec<Self> {
        let channels = Channels::for_plan(plan, signals, Held::empty());
        let worker = |(index, channels)| Self::new(plan, index, channels, signals, status_page, observer(index));
        channels.into_iter().enumerate().map(worker).collect()
    }

    /// The live blocks in its slots and on their way to it.
    pub(super) fn visit_blocks(&mut self, mut visit: impl FnMut(&Held<O::Note>)) {
        let mut visit_all =
            |blocks: &[Held<O::Note>]| blocks.iter().filter(|block| !block.start.is_null()).for_each(&mut visit);
        visit_all(&self.slots);
        for (channel, _) in &mut self.channels.incoming {
            if let Ok(waiting) = channel.read_chunk(channel.slots()) {
                <[_; 2]>::from(waiting.as_slices()).into_iter().for_each(&mut visit_all);
            }
        }
    }
}

impl<'a, O: Observer, E: Ends<O>> Worker<'a, O, E> {
    pub(super) fn new(
        plan: &'a Plan,
        index: usize,
        channels: E,
        signals: &'a Signals,
        status_page: &'a StatusPage,
        observer: O,
    ) -> Self {
        let program = &plan.programs[index];
        let gate = Gate::new(plan, index, signals);
        Self {
            index,
            plan,
            cursor: Cursor::new(program),
            slots: (0..program.slots).map(|_| std::hint::black_box(Held::empty())).collect(),
            channels,
            signals,
            status_page: status_page.thread_slot(index),
            next_turnover: program.turnover.map_or(ENDLESS, |ops| program.filled + ops),
            next_gate: gate.as_ref().map_or(ENDLESS, Gate::position),
            gate,
            non_calls: 0,
            caller: Caller::new(observer),
        }
    }

    pub(super) fn observer(&mut self) -> &mut O {
        &mut self.caller.observer
    }

    pub(super) fn thread_slot(&self) -> usize {
        self.index
    }

    pub(super) fn position(&self) -> u64 {
        self.cursor.position()
    }

    pub(super) fn tally(&self) -> Tally {
        Tally { calls: self.cursor.position() - self.non_calls, failed: self.caller.failed }
    }

    /// Runs up to the position `limit`, with a dynamic call for each op.
    pub(super) fn play(&mut self, subject: &dyn Calls, limit: u64) -> Halt {
        self.run(limit, |worker, op, slot| worker.any_step(subject, op, slot))
    }

    /// Runs up to the position `limit`, for a timed pass. No call that a profile or a trace can make is dynamic.
    pub(super) fn play_inlined<C: Calls>(&mut self, subject: &C, limit: u64) -> Halt {
        self.run(
            limit,
            #[inline(always)]
            |worker, op, slot| {
                let (caller, size) = (&mut worker.caller, op.size as usize);
                // Tests in order of likelihood are predicted better than a jump through a table.
                if op.kind == Kind::Malloc {
                    Ok(caller
                        .allocate(Function::MALLOC, size, op.align, slot, || subject.malloc_inline(size, op.align))?)
                } else if op.kind == Kind::Free {
                    // SAFETY: a slot holds a live block with its size and alignment.
                    Ok(caller
                        .free(slot, |block| unsafe { subject.free_inline(block.start, block.size(), block.align()) })?)
                } else {
                    worker.rarer_step(subject, op, slot)
                }
            },
        )
    }

    #[inline(always)]
    fn run(&mut self, limit: u64, step: impl Fn(&mut Self, &Op, &mut Held<O::Note>) -> Result<(), Halt>) -> Halt {
        // Out of `self`, the table's address can stay in a register across the calls.
        let mut slots = std::mem::take(&mut self.slots);
        self.signals.activity().inspect(|activity| activity.start());
        let halt = 'playing: loop {
            let position = self.cursor.position();
            if position == self.next_gate
                && let Err(halt) = self.pass_gate(limit)
            {
                break halt;
            }
            let ops = self.cursor.peek(limit.min(self.next_turnover).min(self.next_gate));
            let ops = &ops[..ops.len().min(CHUNK)];
            if position >= limit {
                break Halt::Arrived;
            } else if self.signals.is_paused() {
                break Halt::Paused;
            } else if ops.is_empty() {
                let turnover = self.plan.programs[self.index].turnover;
                self.next_turnover = position.saturating_add(turnover.unwrap_or(ENDLESS));
                break Halt::Respawn;
            }
            for (done, op) in ops.iter().enumerate() {
                self.caller.observer.at(position + done as u64);
                if let Err(halt) = step(self, op, &mut slots[op.slot as usize]) {
                    self.cursor.advance(done + usize::from(matches!(halt, Halt::Respawn)));
                    break 'playing self.attribute(halt, Some(op));
                }
            }
            self.cursor.advance(ops.len());
            self.caller.observer.rest();
            self.status_page.position.store(self.cursor.position(), Relaxed);
        };
        self.caller.observer.rest();
        self.signals.activity().inspect(|activity| activity.stop());
        self.slots = slots;
        halt
    }

    #[cold]
    #[inline(never)]
    fn pass_gate(&mut self, limit: u64) -> Result<(), Halt> {
        let Some(gate) = &mut self.gate else { return Ok(()) };
        let passed = gate.pass(limit, &mut self.caller.observer);
        self.next_gate = gate.position();
        Ok(passed?)
    }

    #[cold]
    #[inline(never)]
    fn attribute(&self, halt: Halt, op: Option<&Op>) -> Halt {
        let what = || op.map_or("free at the end".to_owned(), |op| op.describe(&self.plan.products));
        match halt {
            Halt::Fault(fault) => Halt::Fault(Box::new(fault.during(self.index, self.cursor.position(), what()))),
            other => other,
        }
    }

    /// Frees every block that it holds or is sent. No other worker may be playing.
    pub(super) fn free_all(&mut self, subject: &dyn Calls) -> Halt {
        self.status_page.freeing_all.store(true, Relaxed);
        // The table stays where it is, since the memory that is kept is counted from before it was made.
        let held = self.slots.iter_mut().map(|slot| std::mem::replace(slot, Held::empty()));
        let sent = std::iter::from_fn(|| self.channels.take_leftover());
        let freed = (self.cursor.position()..).zip(held.chain(sent)).try_for_each(|(position, mut block)| {
            self.caller.observer.at(position);
            self.caller.call(subject, Call::new(Function::FREE, 0, Align::NATURAL), &mut block)
        });
        freed.map_or_else(|fault| self.attribute(Halt::Fault(fault), None), |()| Halt::Arrived)
    }

    /// This is compiled for each subject, so it holds only the two calls that are common enough to be worth that.
    #[inline(never)]
    fn rarer_step<C: Calls>(&mut self, subject: &C, op: &Op, slot: &mut Held<O::Note>) -> Result<(), Halt> {
        let (caller, size) = (&mut self.caller, op.size as usize);
        match (op.kind, op.function) {
            (Kind::Call, Function::CALLOC) => {
                Ok(caller.allocate(Function::CALLOC, size, op.align, slot, || subject.calloc(size, op.align))?)
            }
            (Kind::Call, Function::REALLOC) if !slot.start.is_null() => {
                // SAFETY: a slot holds a live block with its size and alignment.
                Ok(caller
                    .realloc(slot, size, |old| unsafe { subject.realloc(old.start, old.size(), old.align(), size) })?)
            }
            (Kind::Give | Kind::Take, _) => self.hand_over(op, slot),
            _ => self.any_step(subject, op, slot),
        }
    }

    #[inline(never)]
    fn any_step(&mut self, subject: &dyn Calls, op: &Op, slot: &mut Held<O::Note>) -> Result<(), Halt> {
        match op.call(&self.plan.products) {
            Some(call) => self.caller.call(subject, call, slot)?,
            None if matches!(op.kind, Kind::Give | Kind::Take) => return self.hand_over(op, slot),
            None => {}
        }
        self.non_calls += u64::from(!op.is_call());
        if op.kind == Kind::Respawn { Err(Halt::Respawn) } else { Ok(()) }
    }

    #[inline(never)]
    fn hand_over(&mut self, op: &Op, slot: &mut Held<O::Note>) -> Result<(), Halt> {
        match op.kind {
            Kind::Give => self.channels.give(op.size as usize, &mut self.caller.observer, slot)?,
            _ => *slot = self.channels.take(op.size as usize, &mut self.caller.observer)?,
        }
        self.non_calls += 1;
        Ok(())
    }
}
