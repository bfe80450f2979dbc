//! Making one step's call, and verifying its block.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Mutex, OnceLock};

use super::blocks::Blocks;
use super::slots::ThreadSlot;
use super::source::{Loader, Source};
use super::steps::Step;
use crate::call::Role;
use crate::code::breakpoints::{PREEMPTIBLE, this_thread};
use crate::engine::audit::check_subject;
use crate::engine::caller::Caller;
use crate::engine::factory::Subject;
use crate::engine::live::LiveTotal;
use crate::engine::observer::{Checked, Held, Observer};
use crate::engine::passes::Verified;
use crate::engine::rules::{Filling, Rules};
use crate::engine::thread_pool::lock;
use crate::engine::verify::{Conditions, Verify};
use crate::event::{Action, Hook};
use crate::fault::Fault;
use crate::system::intercept::set_caller;
use crate::system::link::{Failure, Link};

#[derive(Clone, Copy)]
pub(super) struct Context<'p> {
    pub(super) link: &'p Link<'p>,
    pub(super) rules: &'p Rules<'p>,
    pub(super) source: &'p Source,
    pub(super) subject: Option<&'p dyn Subject>,
    pub(super) loader: Option<Loader<'p>>,
}

pub(super) struct CheckedCalls<'p> {
    context: Context<'p>,
    loaded: OnceLock<Result<Box<dyn Subject + Send>, String>>,
    live: LiveTotal,
    /// Only the thread that has the turn takes this, and never across a call.
    records: Mutex<Records>,
}

struct Records {
    blocks: Blocks,
    rounds: u64,
    is_audited: bool,
    tally: Verified,
}

/// The conditions of one call.
struct CallConditions<'t, 'p> {
    calls: &'t CheckedCalls<'p>,
    thread: i32,
    is_short_of_memory: bool,
    wait_for_turn: &'t (dyn Fn() + Sync),
}

impl Conditions for CallConditions<'_, '_> {
    fn enter(&self) {
        set_caller(self.thread);
        PREEMPTIBLE.store(this_thread(), SeqCst);
    }

    fn leave(&self) {
        PREEMPTIBLE.store(0, SeqCst);
        set_caller(0);
        self.calls.context.link.status_page.refused_in_this_call.store(false, Relaxed);
        (self.wait_for_turn)();
    }

    fn is_short_of_memory(&self) -> bool {
        self.is_short_of_memory
    }

    unsafe fn check_tail(&self, old: &Held<Filling>, new: &Held<Filling>) -> Checked {
        // SAFETY: the caller's promise.
        unsafe { lock(&self.calls.records).blocks.check_tail(old, new, self.calls.context.rules) }
    }
}

impl<'p> CheckedCalls<'p> {
    pub(super) fn new(context: Context<'p>, slots: usize) -> Self {
        let records = Records { blocks: Blocks::new(slots), rounds: 0, is_audited: false, tally: Verified::default() };
        Self { context, loaded: OnceLock::new(), live: LiveTotal::default(), records: Mutex::new(records) }
    }

    /// The entry of the status page in which a thread slot's calls show.
    pub(super) fn status_slot(&self, thread_slot: ThreadSlot) -> usize {
        thread_slot.0.min(self.context.rules.thread_slots - 1)
    }

    /// Marks a thread as inside the allocator, so that a crash shows its stack.
    pub(super) fn note_resumption(&self, thread_slot: ThreadSlot) {
        self.context.link.status_page.thread_slot(self.status_slot(thread_slot)).in_call.store(true, Relaxed);
    }

    fn subject(&self) -> Result<&dyn Subject, Failure> {
        let load = || self.context.loader.map_or_else(|| Err("there is no library to load".to_owned()), |load| load());
        match self.context.subject {
            Some(subject) => Ok(subject),
            None => self
                .loaded
                .get_or_init(load)
                .as_deref()
                .map(|subject| subject as _)
                .map_err(|cause| Failure::Unable(cause.clone())),
        }
    }

    fn locate(&self, fault: Fault, step: Step) -> Failure {
        match self.context.source.events() {
            [] => fault.during(step.thread_slot.0, step.operation as u64, step.action).into(),
            events => fault.in_script(events, step.operation).into(),
        }
    }

    /// `is_alone` says that no other thread is inside the allocator. `wait_for_turn` is called when the call returns.
    pub(super) fn make(
        &self,
        step: Step,
        thread: i32,
        is_short_of_memory: bool,
        is_alone: bool,
        wait_for_turn: &(dyn Fn() + Sync),
    ) -> Result<(), Failure> {
        if step.action == Action::Start {
            return Ok(());
        }
        let subject = self.subject()?;
        let rules = self.context.rules;
        let script_len = self.context.source.events().len();
        let mut records = lock(&self.records);
        if step.operation == script_len && is_alone && !records.is_audited {
            records.is_audited = true;
            records.blocks.audit(rules, Some(subject)).map_err(|fault| self.locate(fault, step))?;
        }
        if let Action::Hook(hook) = step.action {
            if hook == Hook::Reset && subject.has_reset() {
                records.blocks.forget_all(rules).map_err(|fault| self.locate(fault, step))?;
            }
            drop(records);
            self.note_resumption(step.thread_slot);
            // SAFETY: after a reset, no block is left in the table.
            unsafe { subject.hook(hook) };
            return check_subject(rules, subject).map_err(|fault| self.locate(fault, step));
        }
        let Action::Call(call) = step.action else { return Ok(()) };
        let mut block = records.blocks.take(step.slot);
        let position = records.rounds * script_len as u64 + step.operation as u64;
        drop(records);

        let turn = CallConditions { calls: self, thread, is_short_of_memory, wait_for_turn };
        let mut caller = Caller::new(Verify::new(rules, self.status_slot(step.thread_slot), &self.live, None));
        caller.observer.conditions = Some(&turn);
        caller.observer.at(position);
        let checked = caller.call(subject, call, &mut block);
        caller.observer.rest();
        rules.status_page.beat();

        let mut records = lock(&self.records);
        records.tally.ops += u64::from(call.role() != Role::Measure);
        records.tally.failed += caller.failed;
        records.tally.served += caller.observer.served;
        // A wrong answer to the engine may be no more than the effect of what the subject complains of.
        if let Some(fault) = subject.complaint() {
            return Err(self.locate(fault, step));
        }
        checked.map_err(|fault| self.locate(*fault, step))?;
        records.blocks.put(step.slot, block, rules).map_err(|fault| self.locate(fault, step))?;
        if is_alone && records.blocks.are_few() {
            check_subject(rules, subject).map_err(|fault| self.locate(fault, step))?;
        }
        Ok(())
    }

    /// Returns the calls made so far.
    pub(super) fn end_round(&self) -> Result<u64, Failure> {
        let mut records = lock(&self.records);
        if records.rounds == 0 {
            let audited = records.blocks.audit(self.context.rules, self.context.subject.map(|subject| subject as _));
            audited.map_err(|fault| fault.in_script(&[], 0))?;
        }
        records.rounds += 1;
        Ok(records.tally.ops)
    }

    pub(super) fn tally(&self) -> Verified {
        Verified { peak_live: self.live.peak(), ..lock(&self.records).tally.clone() }
    }
}
