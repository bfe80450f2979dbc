//! The policy that draws calls and holds as the threads go.
//!
//! A plan that was fixed beforehand would soon wait for the blocks of a held thread, and end its hold.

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
use crate::system::watch::Board;

/// In a stable phase, a hold lasts for up to this many calls, and points are enabled again as often.
const STABLE_PHASE_HOLD: u64 = 8;

/// A stretch of one thread's calls.
#[derive(Clone, Copy, Default)]
struct Run {
    seat: ThreadSlot,
    left: u64,
    allocating_share: f64,
    /// For a run that is part of a sweep, the number of allocations that follow it.
    refill: Option<u64>,
}

pub(super) struct Explorer<'e> {
    plan: &'e Exploration,
    board: &'e Board,
    actions: Vec<Action>,
    random: Random,
    calls: u64,
    round_end: u64,
    run: Run,
    /// For each seat: the calls that its thread has left, and when it goes on if it is held.
    lives: Vec<u64>,
    releases: Vec<u64>,
    watched: Vec<Option<WatchedWord>>,
    makes_late_calls: Vec<bool>,
    empty: Vec<BlockSlot>,
    /// Each slot that has a block, and the seat that allocated it.
    full: Vec<(BlockSlot, ThreadSlot)>,
    /// How often each site has been hit.
    hits: Vec<u64>,
    next_renewal: u64,
    is_loaded: bool,
    uses_control: bool,
}

impl<'e> Explorer<'e> {
    pub(super) fn new(plan: &'e Exploration, board: &'e Board) -> Self {
        Self {
            plan,
            board,
            actions: plan.actions(),
            random: Random::new(plan.seed, 0),
            calls: 0,
            round_end: plan.calls,
            run: Run::default(),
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
            self.next_renewal = self.calls + STABLE_PHASE_HOLD;
            return;
        }
        for (&site, &hits) in self.plan.sites.iter().zip(&self.hits) {
            // The fast path would take nearly every hold, so a site that is hit often is set seldom.
            if hits < 4 || self.random.below(hits.min(64) / 2) == 0 {
                // SAFETY: the plan's sites are from the code map.
                unsafe { points::enable(site) };
            }
        }
        self.next_renewal = self.calls.saturating_add(self.plan.renewal);
    }

    fn can_begin(table: &ThreadTable, seat: ThreadSlot) -> bool {
        table.seats[seat].step.is_none() && (table.seats[seat].is_occupied || table.starting.is_none())
    }

    fn begin(&mut self, seat: ThreadSlot, action: u16, slot: BlockSlot) -> Move {
        Entry::Call { action, slot: slot.0 as u16 }.log(seat, self.board);
        self.calls += 1;
        // A thread that turns out to wait for another goes on as soon as it can.
        self.releases[seat] = 0;
        Move::Begin(Step { slot, ..Step::new(seat, self.actions[usize::from(action)], self.calls as usize) })
    }

    fn resume(&mut self, seat: ThreadSlot) -> Move {
        Entry::Resume.log(seat, self.board);
        self.watched[seat] = None;
        self.releases[seat] = 0;
        Move::Resume(seat)
    }

    /// The next operation of the thread in `seat`, unless every block that it could use is in use.
    fn draw(&mut self, table: &ThreadTable, seat: ThreadSlot) -> Option<Move> {
        let is_ending = self.calls >= self.round_end;
        if !table.seats[seat].is_occupied {
            let life = match self.plan.lives.split_first() {
                Some((_, others)) if seat.0 > 0 && !others.is_empty() => self.random.pick(others),
                first => first.map_or(u64::MAX, |(&life, _)| life),
            };
            self.lives[seat] = self.random.between(life.div_ceil(2), life);
            self.makes_late_calls[seat] = self.plan.late_calls && self.random.chance(0.5);
            return Some(self.begin(seat, START, BlockSlot(0)));
        } else if !self.is_loaded {
            self.is_loaded = true;
            return Some(self.begin(seat, LOAD, BlockSlot(0)));
        } else if self.lives[seat] == 0 && !is_ending && !self.uses_control && self.stable_phase().is_none() {
            self.run.left = 0;
            if std::mem::take(&mut self.makes_late_calls[seat]) {
                self.lives[seat] = self.random.log_uniform(1, 64);
                return Some(self.begin(seat, DESTRUCTOR, BlockSlot(0)));
            }
            return Some(self.begin(seat, EXIT, BlockSlot(0)));
        }
        self.lives[seat] = self.lives[seat].saturating_sub(1);
        let has_a_role = self.plan.ownership == Ownership::Producer && !is_ending && self.run.refill.is_none();
        let allocates = match has_a_role {
            true => seat.0 == 0,
            false if is_ending || self.empty.is_empty() => false,
            false => self.full.is_empty() || self.random.chance(self.run.allocating_share),
        };
        let is_idle = |slot: BlockSlot| table.obstacle(Step { slot, ..Step::new(seat, Action::FREE, 0) }).is_none();
        let request = self.random.below(self.plan.requests.len() as u64) as usize;
        if allocates && self.plan.requests[request].allocates() {
            let slot = self.empty.swap_remove(self.empty.iter().rposition(|&slot| is_idle(slot))?);
            self.full.push((slot, seat));
            return Some(self.begin(seat, FIRST_REQUEST + request as u16, slot));
        }
        let place = self.pick_block(seat, is_idle)?;
        let (slot, _) = self.full[place];
        if allocates {
            return Some(self.begin(seat, FIRST_REQUEST + request as u16, slot));
        }
        self.full.swap_remove(place);
        self.empty.push(slot);
        Some(self.begin(seat, FREE, slot))
    }

    /// A place in `full`: often the latest block, whose neighbours are then freed after it.
    fn pick_block(&mut self, seat: ThreadSlot, is_idle: impl Fn(BlockSlot) -> bool) -> Option<usize> {
        const LOOKS: usize = 16;
        let last = self.full.len().checked_sub(1)?;
        let from = if self.run.left % 64 < 32 { last } else { self.random.between(0, last as u64) as usize };
        let idle = (0..=from).rev().chain(from + 1..=last).take(LOOKS).filter(|&place| is_idle(self.full[place].0));
        let is_own = |&place: &usize| self.plan.ownership != Ownership::Local || self.full[place].1 == seat;
        idle.clone().find(is_own).or(idle.clone().next())
    }

    /// Ends the holds whose words have come back. The first return is often harmless, so some wait for a later one.
    fn release_on_aba(&mut self, table: &ThreadTable) {
        for &seat in &table.unfinished {
            if self.watched[seat].as_mut().is_some_and(WatchedWord::has_come_back) && self.random.chance(0.6) {
                self.releases[seat] = 0;
            }
        }
    }

    /// Returns whether any thread can begin a run.
    fn start_run(&mut self, table: &ThreadTable) -> bool {
        if let Some(left @ 1..) = self.run.refill.filter(|_| Self::can_begin(table, self.run.seat)) {
            self.run = Run { left, allocating_share: 1.0, refill: Some(0), ..self.run };
            return true;
        }
        let first = self.random.below(self.plan.threads as u64) as usize;
        let mut seats = (first..self.plan.threads).chain(0..first).map(ThreadSlot);
        let Some(seat) = seats.find(|&seat| Self::can_begin(table, seat)) else { return false };
        if self.plan.fills_and_drains {
            let (left, allocating_share) =
                if self.empty.is_empty() { (self.full.len(), 0.0) } else { (self.empty.len(), 1.0) };
            self.run = Run { seat, left: left as u64, allocating_share, refill: None };
            return true;
        }
        let left = self.random.log_uniform(1, self.plan.longest_run);
        self.run = Run { seat, left, allocating_share: self.random.pick(&[1.0, 0.0, 0.5]), refill: None };
        true
    }
}

impl Policy for Explorer<'_> {
    fn next(&mut self, table: &mut ThreadTable) -> Option<Move> {
        self.renew_points();
        self.release_on_aba(table);
        let due = table.unfinished.iter().copied().find(|&seat| self.releases[seat] <= self.calls);
        // A thread that waits for a held one ends that hold.
        if let Some(seat) = due {
            return Some(self.resume(table.seat_to_resume(seat)));
        }
        // A thread that opens the library goes first, and alone.
        if !self.is_loaded {
            return self.draw(table, ThreadSlot(0));
        }
        let is_over = self.calls >= self.round_end && self.full.is_empty();
        let tries = if is_over { 0 } else { 16 * self.plan.threads };
        for _ in 0..tries {
            if (self.run.left == 0 || !Self::can_begin(table, self.run.seat)) && !self.start_run(table) {
                break;
            }
            self.run.left -= 1;
            match self.draw(table, self.run.seat) {
                Some(chosen) => return Some(chosen),
                None => self.run.left = 0,
            }
        }
        match table.unfinished.iter().copied().min_by_key(|&seat| self.releases[seat]) {
            Some(seat) => Some(self.resume(table.seat_to_resume(seat))),
            None if is_over => {
                self.round_end = self.calls + self.plan.calls;
                None
            }
            None => self.next(table),
        }
    }

    fn preempts(&mut self, table: &ThreadTable, seat: ThreadSlot, point: Point) -> bool {
        if let Ok(index) = self.plan.sites.binary_search(&point.site) {
            self.hits[index] += 1;
        }
        // If no other thread can begin a call, holding this one would cut another's hold short.
        let is_last = !(0..self.plan.threads).any(|other| Self::can_begin(table, ThreadSlot(other)));
        let is_sweeping = self.run.refill.is_some() && self.run.left > 0 && table.unfinished.len() > 1;
        if self.uses_control || ((is_last || is_sweeping) && !self.random.chance(1.0 / 16.0)) {
            return false;
        }
        let longest = if self.stable_phase().is_some() { STABLE_PHASE_HOLD } else { self.plan.longest_hold };
        let mut length = self.random.log_uniform(1, longest);
        self.run.refill = None;
        if let Some(word) = point.exchanged {
            self.watched[seat] = WatchedWord::new(word);
        }
        if self.watched[seat].is_some() {
            length = longest;
        } else if self.plan.fills_and_drains && self.start_run(table) {
            length = self.empty.len() as u64;
        } else if self.random.chance(self.plan.sweeps) && self.start_run(table) {
            let left = self.full.len() as u64;
            let refill = self.random.between(1, self.plan.slots as u64);
            self.run = Run { left, allocating_share: 0.0, refill: Some(refill), ..self.run };
            length = left + self.random.log_uniform(1, refill + 1) - 1;
        }
        self.releases[seat] = self.calls + length;
        Entry::Held { offset: point.site }.log(seat, self.board);
        true
    }

    fn use_control(&mut self, yes: bool) -> bool {
        self.uses_control = yes;
        true
    }
}
