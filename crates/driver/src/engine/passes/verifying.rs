//! The pass that decides the verdict.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::capacity::Capacity;
use super::pass::{POLL_INTERVAL, Pass};
use crate::engine::audit::{Live, check_heap, explain_by_overlap, find_overlap, heap_map};
use crate::engine::factory::Subject;
use crate::engine::live::LiveTotal;
use crate::engine::observer::Observer;
use crate::engine::rules::{Filling, Rules, Terms};
use crate::engine::signals::Signals;
use crate::engine::thread_pool::{Order, Overseer, ThreadPool, assemble};
use crate::engine::verify::Verify;
use crate::engine::worker::{Tally, Worker};
use crate::fault::{Fault, FaultKind, Rule};
use crate::plan::{Plan, ThreadProgram};
use crate::results::HeapMap;
use crate::system::link::Failure;

/// Filling blocks takes memory quickly, so the limit is watched closely.
const WATCH_EVERY: Duration = Duration::from_millis(10);
/// Besides the plan's own audits, there is one this often.
const AUDIT_EVERY: Duration = Duration::from_millis(500);

/// What the subject is held to.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Checks {
    pub(crate) terms: Terms,
    pub(crate) capacity: Option<Capacity>,
    pub(crate) yield_seed: Option<u64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Verified {
    pub(crate) ops: u64,
    pub(crate) failed: u64,
    /// The allocations that succeeded.
    pub(crate) served: u64,
    pub(crate) warning: Option<String>,
    /// The bytes by which memory was still growing for each call, in a pass that watched it.
    pub(crate) slope: f64,
    /// How often a thread was held.
    pub(crate) holds: u64,
    pub(crate) peak_live: u64,
    /// How much of its region the heap took, if it says.
    pub(crate) used_bytes: Option<u64>,
    pub(crate) map: Option<HeapMap>,
}

impl From<Tally> for Verified {
    fn from(tally: Tally) -> Self {
        Self {
            ops: tally.calls,
            failed: tally.failed,
            served: (tally.calls / 2).saturating_sub(tally.failed),
            ..Self::default()
        }
    }
}

pub(super) struct Auditor<'a> {
    rules: &'a Rules<'a>,
    subject: &'a dyn Subject,
    live: Vec<Live>,
    pub(super) map: Option<HeapMap>,
}

impl<'a> Auditor<'a> {
    pub(super) fn new(rules: &'a Rules<'a>, subject: &'a dyn Subject, plan: &Plan) -> Self {
        let most_live = plan.programs.iter().map(|program| program.slots).chain(plan.channels.iter().copied()).sum();
        Self { rules, subject, live: vec![(1, Default::default()); most_live], map: None }
    }

    fn collect(&mut self, pool: &ThreadPool<impl Observer<Note = Filling>>) {
        self.live.clear();
        pool.each_worker(|worker| worker.visit_blocks(|block| self.live.push((block.start.addr(), block.note))));
    }

    pub(super) fn audit(&mut self, pool: &ThreadPool<impl Observer<Note = Filling>>) -> Result<(), Fault> {
        self.collect(pool);
        find_overlap(self.rules, &mut self.live)?;
        self.rules.status_page.beat();
        check_heap(self.rules, self.subject, &self.live)?;
        let live_bytes: u64 = self.live.iter().map(|(_, filling)| filling.len as u64).sum();
        if self.rules.bounds.is_some() && self.map.as_ref().is_none_or(|map| live_bytes >= map.live_bytes) {
            self.map = heap_map(&self.live);
        }
        Ok(())
    }

    pub(super) fn diagnose(&mut self, pool: &ThreadPool<impl Observer<Note = Filling>>, failure: Failure) -> Failure {
        match failure {
            Failure::Fault(_) if let Some(complaint) = self.subject.complaint() => complaint.into(),
            Failure::Fault(fault) if fault.kind == FaultKind::Corruption && !pool.stuck => {
                self.collect(pool);
                explain_by_overlap(self.rules, &mut self.live, fault).into()
            }
            other => other,
        }
    }
}

impl Pass<'_> {
    pub(crate) fn verify(&self, checks: &Checks) -> Result<Verified, Failure> {
        let (subject, _) = self.subject()?;
        let subject = &*subject;
        let capacity = checks.capacity.and_then(|capacity| capacity.of(subject, self.link));
        let rules = &Rules::new(&checks.terms, Some(subject), self.plan.programs.len(), self.link.status_page);
        let (signals, live) = (Signals::new(self.plan), LiveTotal::default());
        let workers = Worker::for_plan(self.plan, &signals, self.link.status_page, |thread_slot| {
            Verify::new(rules, thread_slot, &live, checks.yield_seed)
        });
        let play = |worker: &mut Worker<Verify>, order| match order {
            Order::PlayTo(limit) => worker.play(subject, limit),
            Order::FreeAll => worker.free_all(subject),
        };
        let mut auditor = Auditor::new(rules, subject, self.plan);
        let verified = assemble(self.plan, self.link, &signals, workers, &play, |pool| {
            self.play_audited(pool, &mut auditor, &live).map_err(|failure| auditor.diagnose(pool, failure))
        })?;
        if let Some(capacity) = capacity {
            capacity.check(subject, self.link).map_err(|fault| self.link.give_up(fault))?;
        }
        Ok(verified)
    }

    pub(crate) fn error_codes(&self) -> Result<Verified, Failure> {
        let (subject, _) = self.subject()?;
        let calls = subject
            .check_error_codes()
            .map_err(|message| Fault::new(FaultKind::ErrorCode, message).breaking(Rule::BadArguments))?;
        Ok(Verified { ops: calls, served: subject.serves(1).into(), ..Verified::default() })
    }

    fn play_audited(
        &self,
        pool: &mut ThreadPool<Verify>,
        auditor: &mut Auditor,
        live: &LiveTotal,
    ) -> Result<Verified, Failure> {
        let programs = &self.plan.programs;
        let audits = programs.first().map_or(0, |program| program.audits.len());
        // A thread with little to do may have reached its end by then.
        let is_before_the_end = |&audit: &usize| {
            programs.iter().all(|program| program.audits[audit] <= program.end)
                && programs.iter().any(|program| program.audits[audit] < program.end)
        };
        let mut goals = (0..audits).filter(is_before_the_end).peekable();
        let (budget, mut played) = (self.plan.duration.unwrap_or(self.budget), Duration::ZERO);
        // The live set is built whatever it takes, so that even a slow allocator is checked at its peak.
        let mut filled = false;
        loop {
            let audit = goals.peek().copied();
            let goal = |program: &ThreadProgram| {
                if filled { audit.map_or(program.end, |audit| program.audits[audit]) } else { program.filled }
            };
            let leg_budget = filled.then(|| (budget - played).min(AUDIT_EVERY));
            let leg = pool
                .play_to(goal, Overseer { budget: leg_budget, every: WATCH_EVERY, go_on: &mut || self.has_memory() })?;
            auditor.audit(pool)?;
            played += if filled { leg.elapsed } else { Duration::ZERO };
            let ended = filled && leg.arrived && goals.next().is_none();
            filled = true;
            if ended || played + budget / 20 >= budget || !self.has_memory() {
                break;
            }
        }
        let (tally, mut served) = (pool.tally(), 0);
        pool.each_worker(|worker| served += worker.observer().served);
        pool.leg(|_| Order::FreeAll, Overseer { budget: None, every: POLL_INTERVAL, go_on: &mut || true })?;
        auditor.audit(pool)?;
        Ok(Verified {
            ops: tally.calls,
            failed: tally.failed,
            served,
            peak_live: live.peak(),
            used_bytes: auditor.subject.used_bytes(),
            map: auditor.map.take(),
            ..Verified::default()
        })
    }
}
