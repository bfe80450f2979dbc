//! The policy that draws calls and preemptions as the threads go.
//!
//! A plan that was fixed beforehand would soon wait for the blocks of a preempted thread, and end its preemption.

use super::exploration::{DESTRUCTOR, EXIT, Exploration, FIRST_REQUEST, FREE, LOAD, Ownership, START, StablePhase};
use super::log::Entry;
use super::points::{self, Point};
use super::policy::Policy;
use super::slots::{BlockSlot, ThreadSlot};
use super::steps::Step;
use super::thread_table::{Move, ThreadTable};
use crate::code::exchange::WatchedWord;
use crate::event::Action;
use crate::random::Random;
use crate::system::watch::StatusPage;

/// In a stable phase, a preemption lasts for up to this many calls, and points are enabled again as often.
const STABLE_PHASE_PREEMPTION: u64 = 8;

/// A stretch of one thread's calls.
#[derive(Clone, Copy, Default)]
struct Burst {
    thread_slot: ThreadSlot,
    left: u64,
    allocating_share: f64,
    /// For a run that is part of a sweep, the number of allocations that follow it.
    refill: Option<u64>,
}

pub(super) struct Explorer<'e> {
    plan: &'e Exploration,
    status_page: &'e StatusPage,
    actions: Vec<Action>,
    random: Random,
    calls: u64,
    round_end: u64,
    burst: Burst,
    /// For each thread slot: the calls that its thread has left, and when it goes on if it is preempted.
    lives: Vec<u64>,
    releases: Vec<u64>,
    watched: Vec<Option<WatchedWord>>,
    makes_late_calls: Vec<bool>,
    empty: Vec<BlockSlot>,
    /// Each slot that has a block, and the thread slot that allocated it.
    full: Vec<(BlockSlot, ThreadSlot)>,
    /// How often each site has been hit.
    hits: Vec<u64>,
    next_renewal: u64,
    is_loaded: bool,
    uses_control: bool,
}

impl<'e> Explorer<'e> {
    pub(super) fn new(plan: &'e Exploration, status_page: &'e StatusPage) -> Self {
        Self {
            plan,
            status_page,
            actions: plan.actions(),
            random: Random::new(plan.seed, 0),
            calls: 0,
            round_end: plan.calls,
            burst: Burst::default(),
            lives: vec![0; plan.threads],
            releases: vec![0; plan.threads],
            watched: vec![None; plan.threads],
            makes_late_calls: vec![false; plan.threads],
            empty: (0..plan.slots).map(BlockSlot).collect(),
            full: Vec::with_capacity(plan.slots),
            hits: vec![0; plan.sites.len()],
            next_renewal: 0,
            is_loaded: !plan.loads,
            uses_control: false,
        }
    }

    /// The plan's stable phases, if this is one.
    fn stable_phase(&self) -> Option<&'e StablePhase> {
        self.plan.stable_phase.as_ref().filter(|stable_phase| (self.calls / stable_phase.calls) % 2 == 1)
    }

    fn renew_points(&mut self) {
        if !points::are_available() || self.uses_control || self.calls < self.next_renewal {
            return;
        }
        if let Some(stable_phase) = self.stable_phase() {
            for &site in &stable_phase.sites {
                if self.random.chance(0.5) {
                    // SAFETY: the plan's sites are from the code map.
                    unsafe { points::enable(site) };
                }
            }
            self.next_renewal = self.calls + STABLE_PHASE_PREEMPTION;
            return;
        }
        for (&site, &hits) in self.plan.sites.iter().zip(&self.hits) {
            // The fast path would take nearly every preemption, so a site that is hit often is set seldom.
            if hits < 4 || self.random.below(hits.min(64) / 2) == 0 {
                // SAFETY: the plan's sites are from the code map.
                unsafe { points::enable(site) };
            }
        }
        self.next_renewal = self.calls.saturating_add(self.plan.renewal);
    }

    fn can_begin(table: &ThreadTable, thread_slot: ThreadSlot) -> bool {
        table.thread_slots[thread_slot].step.is_none()
            && (table.thread_slots[thread_slot].is_occupied || table.starting.is_none())
    }

    fn begin(&mut self, thread_slot: ThreadSlot, action: u16, slot: BlockSlot) -> Move {
        Entry::Call { action, slot: slot.0 as u16 }.log(thread_slot, self.status_page);
        self.calls += 1;
        // A thread that turns out to wait for another goes on as soon as it can.
        self.releases[thread_slot] = 0;
        Move::Begin(Step { slot, ..Step::new(thread_slot, self.actions[usize::from(action)], self.calls as usize) })
    }

    fn resume(&mut self, thread_slot: ThreadSlot) -> Move {
        Entry::Resume.log(thread_slot, self.status_page);
        self.watched[thread_slot] = None;
        self.releases[thread_slot] = 0;
        Move::Resume(thread_slot)
    }

    /// The next operation of the thread in `thread_slot`, unless every block that it could use is in use.
    fn draw(&mut self, table: &ThreadTable, thread_slot: ThreadSlot) -> Option<Move> {
        let is_ending = self.calls >= self.round_end;
        if !table.thread_slots[thread_slot].is_occupied {
            let life = match self.plan.lives.split_first() {
                Some((_, others)) if thread_slot.0 > 0 && !others.is_empty() => self.random.pick(others),
                first => first.map_or(u64::MAX, |(&life, _)| life),
            };
            self.lives[thread_slot] = self.random.between(life.div_ceil(2), life);
            self.makes_late_calls[thread_slot] = self.plan.late_calls && self.random.chance(0.5);
            return Some(self.begin(thread_slot, START, BlockSlot(0)));
        } else if !self.is_loaded {
            self.is_loaded = true;
            return Some(self.begin(thread_slot, LOAD, BlockSlot(0)));
        } else if self.lives[thread_slot] == 0 && !is_ending && !self.uses_control && self.stable_phase().is_none() {
            self.burst.left = 0;
            if std::mem::take(&mut self.makes_late_calls[thread_slot]) {
                self.lives[thread_slot] = self.random.log_uniform(1, 64);
                return Some(self.begin(thread_slot, DESTRUCTOR, BlockSlot(0)));
            }
            return Some(self.begin(thread_slot, EXIT, BlockSlot(0)));
        }
        self.lives[thread_slot] = self.lives[thread_slot].saturating_sub(1);
        let has_a_role = self.plan.ownership == Ownership::Producer && !is_ending && self.burst.refill.is_none();
        let allocates = match has_a_role {
            true => thread_slot.0 == 0,
            false if is_ending || self.empty.is_empty() => false,
            false => self.full.is_empty() || self.random.chance(self.burst.allocating_share),
        };
        let is_idle =
            |slot: BlockSlot| table.obstacle(Step { slot, ..Step::new(thread_slot, Action::FREE, 0) }).is_none();
        let request = self.random.below(self.plan.requests.len() as u64) as usize;
        if allocates && self.plan.requests[request].allocates() {
            let slot = self.empty.swap_remove(self.empty.iter().rposition(|&slot| is_idle(slot))?);
            self.full.push((slot, thread_slot));
            return Some(self.begin(thread_slot, FIRST_REQUEST + request as u16, slot));
        }
        let place = self.pick_block(thread_slot, is_idle)?;
        let (slot, _) = self.full[place];
        if allocates {
            return Some(self.begin(thread_slot, FIRST_REQUEST + request as u16, slot));
        }
        self.full.swap_remove(place);
        self.empty.push(slot);
        Some(self.begin(thread_slot, FREE, slot))
    }

    /// A place in `full`: often the latest block, whose neighbours are then freed after it.
    fn pick_block(&mut self, thread_slot: ThreadSlot, is_idle: impl Fn(BlockSlot) -> bool) -> Option<usize> {
        const LOOKS: usize = 16;
        let last = self.full.len().checked_sub(1)?;
        let from = if self.burst.left % 64 < 32 { last } else { self.random.between(0, last as u64) as usize };
        let idle = (0..=from).rev().chain(from + 1..=last).take(LOOKS).filter(|&place| is_idle(self.full[place].0));
        let is_own = |&place: &usize| self.plan.ownership != Ownership::Local || self.full[place].1 == thread_slot;
        idle.clone().find(is_own).or(idle.clone().next())
    }

    /// Ends the preemptions whose words have come back. The first return is often harmless, so some wait for a later
    /// one.
    fn release_on_aba(&mut self, table: &ThreadTable) {
        for &thread_slot in &table.unfinished {
            if self.watched[thread_slot].as_mut().is_some_and(WatchedWord::has_come_back) && self.random.chance(0.6) {
                self.releases[thread_slot] = 0;
            }
        }
    }

    /// Returns whether any thread can begin a run.
    fn start_burst(&mut self, table: &ThreadTable) -> bool {
        if let Some(left @ 1..) = self.burst.refill.filter(|_| Self::can_begin(table, self.burst.thread_slot)) {
            self.burst = Burst { left, allocating_share: 1.0, refill: Some(0), ..self.burst };
            return true;
        }
        let first = self.random.below(self.plan.threads as u64) as usize;
        let mut thread_slots = (first..self.plan.threads).chain(0..first).map(ThreadSlot);
        let Some(thread_slot) = thread_slots.find(|&thread_slot| Self::can_begin(table, thread_slot)) else {
            return false;
        };
        if self.plan.fills_and_drains {
            let (left, allocating_share) =
                if self.empty.is_empty() { (self.full.len(), 0.0) } else { (self.empty.len(), 1.0) };
            self.burst = Burst { thread_slot, left: left as u64, allocating_share, refill: None };
            return true;
        }
        let left = self.random.log_uniform(1, self.plan.longest_burst);
        self.burst = Burst { thread_slot, left, allocating_share: self.random.pick(&[1.0, 0.0, 0.5]), refill: None };
        true
    }
}

impl Policy for Explorer<'_> {
    fn next(&mut self, table: &mut ThreadTable) -> Option<Move> {
        self.renew_points();
        self.release_on_aba(table);
        let due = table.unfinished.iter().copied().find(|&thread_slot| self.releases[thread_slot] <= self.calls);
        // A thread that waits for a preempted one ends that preemption.
        if let Some(thread_slot) = due {
            return Some(self.resume(table.thread_to_resume(thread_slot)));
        }
        // A thread that opens the library goes first, and alone.
        if !self.is_loaded {
            return self.draw(table, ThreadSlot(0));
        }
        let is_over = self.calls >= self.round_end && self.full.is_empty();
        let tries = if is_over { 0 } else { 16 * self.plan.threads };
        for _ in 0..tries {
            if (self.burst.left == 0 || !Self::can_begin(table, self.burst.thread_slot)) && !self.start_burst(table) {
                break;
            }
            self.burst.left -= 1;
            match self.draw(table, self.burst.thread_slot) {
                Some(chosen) => return Some(chosen),
                None => self.burst.left = 0,
            }
        }
        match table.unfinished.iter().copied().min_by_key(|&thread_slot| self.releases[thread_slot]) {
            Some(thread_slot) => Some(self.resume(table.thread_to_resume(thread_slot))),
            None if is_over => {
                self.round_end = self.calls + self.plan.calls;
                None
            }
            None => self.next(table),
        }
    }

    fn preempts(&mut self, table: &ThreadTable, thread_slot: ThreadSlot, point: Point) -> bool {
        if let Ok(index) = self.plan.sites.binary_search(&point.site) {
            self.hits[index] += 1;
        }
        // If no other thread can begin a call, preempting this one would cut another's preemption short.
        let is_last = !(0..self.plan.threads).any(|other| Self::can_begin(table, ThreadSlot(other)));
        let is_sweeping = self.burst.refill.is_some() && self.burst.left > 0 && table.unfinished.len() > 1;
        if self.uses_control || ((is_last || is_sweeping) && !self.random.chance(1.0 / 16.0)) {
            return false;
        }
        let longest =
            if self.stable_phase().is_some() { STABLE_PHASE_PREEMPTION } else { self.plan.longest_preemption };
        let mut length = self.random.log_uniform(1, longest);
        self.burst.refill = None;
        if let Some(word) = point.exchanged {
            self.watched[thread_slot] = WatchedWord::new(word);
        }
        if self.watched[thread_slot].is_some() {
            length = longest;
        } else if self.plan.fills_and_drains && self.start_burst(table) {
            length = self.empty.len() as u64;
        } else if self.random.chance(self.plan.sweeps) && self.start_burst(table) {
            let left = self.full.len() as u64;
            let refill = self.random.between(1, self.plan.slots as u64);
            self.burst = Burst { left, allocating_share: 0.0, refill: Some(refill), ..self.burst };
            length = left + self.random.log_uniform(1, refill + 1) - 1;
        }
        self.releases[thread_slot] = self.calls + length;
        Entry::Held { offset: point.site }.log(thread_slot, self.status_page);
        true
    }

    fn use_control(&mut self, yes: bool) -> bool {
        self.uses_control = yes;
        true
    }
}
