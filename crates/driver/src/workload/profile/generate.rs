//! From a profile to a plan.
//!
//! All threads draw their *shape* (which op, which slot) from one stream, and their sizes from their
//! own. So at equal positions they have given and taken equally many blocks, and since every channel
//! starts half full, no thread can wait for one that has stopped.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{FreeOrder, Length, Phase, Profile};
use crate::call::{Align, Function};
use crate::plan::{ENDLESS, Kind, Op, Plan, Segment, ThreadProgram};
use crate::random::Random;

/// A phase longer than this, over all threads, repeats a cycle of ops.
const CYCLE_OPS: u64 = 1 << 18;
const MAX_IN_FLIGHT: u64 = 2048;
/// How many times the global checks run, besides at the ends of the warm-up and of each phase.
const AUDITS: u64 = 3;

#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// Frees and allocates, and swaps blocks with its neighbours if any are in flight.
    Churner,
    Producer,
    Consumer,
}

/// What all threads of a plan have in common.
struct Layout<'p> {
    profile: &'p Profile,
    threads: u64,
    heap_size: u64,
    /// The blocks that each channel starts with. They count as live.
    in_flight: u64,
}

impl<'p> Layout<'p> {
    fn new(profile: &'p Profile, threads: usize, heap_size: u64) -> Self {
        let threads = threads as u64;
        let least_live = profile.phases.iter().map(|phase| phase.live_blocks(heap_size)).min().unwrap_or(0);
        let in_flight = if profile.producer_consumer {
            (least_live / threads.div_ceil(2) / 2).max(1)
        } else if threads > 1 && profile.phases.iter().any(|phase| phase.remote_free > 0.0) {
            (least_live / threads / 2).clamp(1, MAX_IN_FLIGHT)
        } else {
            0
        };
        Self { profile, threads, heap_size, in_flight }
    }

    /// The blocks that one churner holds.
    fn held(&self, phase: &Phase) -> u64 {
        let share = (phase.live_blocks(self.heap_size) + self.threads / 2) / self.threads;
        share.saturating_sub(self.in_flight).max(1)
    }

    /// The longest cycle of one thread: long enough to replace most of its blocks.
    fn cycle(&self, phase: &Phase) -> u64 {
        (CYCLE_OPS / self.threads).max(4 * self.held(phase)).max(2048)
    }

    fn role(&self, program: u64) -> Role {
        match (self.profile.producer_consumer, program % 2) {
            (true, 0) if program + 1 < self.threads => Role::Producer,
            (true, 1) => Role::Consumer,
            _ => Role::Churner,
        }
    }
}

struct Generator<'p> {
    layout: &'p Layout<'p>,
    role: Role,
    shape: Random,
    values: Random,
    ops: Vec<Op>,
    calls: u64,
    /// The occupied slots, oldest first unless frees are random.
    occupied: VecDeque<u32>,
    vacant: Vec<u32>,
    /// The last size put in each slot.
    sizes: Vec<u64>,
}

impl Generator<'_> {
    fn push(&mut self, op: Op) {
        self.calls += u64::from(op.is_call());
        self.ops.push(op);
    }

    fn allocate(&mut self, phase: &Phase) {
        let slot = self.vacant.pop().unwrap_or_else(|| {
            self.sizes.push(0);
            self.sizes.len() as u32 - 1
        });
        let is_zeroed = self.values.chance(phase.calloc / (1.0 - phase.realloc));
        let function = if is_zeroed { Function::CALLOC } else { Function::MALLOC };
        let size = phase.sizes.draw(&mut self.values);
        let align = self.values.pick(&phase.alignments);
        self.sizes[slot as usize] = size;
        self.occupied.push_back(slot);
        self.push(Op::request(function, slot, size, align));
    }

    fn free(&mut self, phase: &Phase) {
        let slot = match phase.free_order {
            FreeOrder::Random => self.occupied.swap_remove_back(self.shape.below(self.occupied.len() as u64) as usize),
            FreeOrder::Lifo => self.occupied.pop_back(),
            FreeOrder::Fifo => self.occupied.pop_front(),
        };
        slot.into_iter().for_each(|slot| self.free_slot(phase, slot));
    }

    fn free_slot(&mut self, phase: &Phase, slot: u32) {
        if self.layout.in_flight > 0 && self.shape.chance(phase.remote_free) {
            self.push(Op::new(Kind::Give, slot, 0));
            self.push(Op::new(Kind::Take, slot, 0));
        }
        self.push(Op::new(Kind::Free, slot, 0));
        self.vacant.push(slot);
    }

    fn reallocate(&mut self, phase: &Phase) {
        let slot = self.occupied[self.shape.below(self.occupied.len() as u64) as usize];
        let old = self.sizes[slot as usize];
        let grown = phase.growth.map(|factor| ((old as f64 * factor) as u64).max(old + 1));
        let size =
            grown.filter(|&size| size <= phase.sizes.max()).unwrap_or_else(|| phase.sizes.draw(&mut self.values));
        self.sizes[slot as usize] = size;
        self.push(Op::request(Function::REALLOC, slot, size, Align::NATURAL));
    }

    fn produce(&mut self, phase: &Phase) {
        self.allocate(phase);
        if let Some(slot) = self.occupied.pop_back() {
            self.push(Op::new(Kind::Give, slot, 0));
            self.vacant.push(slot);
        }
    }

    /// Makes at least `calls` calls, and leaves the same slots occupied.
    fn churn(&mut self, phase: &Phase, calls: u64) {
        let until = self.calls + calls;
        while self.calls < until {
            match self.role {
                Role::Producer => self.produce(phase),
                Role::Consumer => [Kind::Take, Kind::Free].into_iter().for_each(|kind| self.push(Op::new(kind, 0, 0))),
                Role::Churner => {
                    let longest = phase.burst.min(self.occupied.len() as u64).min((until - self.calls).div_ceil(2));
                    let draws = self.shape.between(1, longest);
                    let reallocs = (0..draws).filter(|_| self.shape.chance(phase.realloc)).count() as u64;
                    (0..reallocs).for_each(|_| self.reallocate(phase));
                    (reallocs..draws).for_each(|_| self.free(phase));
                    (reallocs..draws).for_each(|_| self.allocate(phase));
                }
            }
        }
    }

    /// Grows or shrinks the live set to that of `phase`.
    fn ramp(&mut self, phase: &Phase) {
        let wanted = if self.role == Role::Churner { self.layout.held(phase) as usize } else { 0 };
        (wanted..self.occupied.len()).for_each(|_| self.free(phase));
        (self.occupied.len()..wanted).for_each(|_| self.allocate(phase));
    }

    /// Ends a round with the slots that it began with: the first `count`.
    fn ramp_back(&mut self, phase: &Phase, count: u32) {
        let (low, high): (VecDeque<u32>, VecDeque<u32>) = self.occupied.iter().partition(|&&slot| slot < count);
        self.occupied = low;
        high.into_iter().for_each(|slot| self.free_slot(phase, slot));
        self.vacant.retain(|&slot| slot < count);
        self.ramp(phase);
    }

    fn segment(&mut self, repeats: u64, write: impl FnOnce(&mut Self)) -> Option<Segment> {
        let start = self.ops.len();
        write(self);
        (self.ops.len() > start).then_some(Segment { ops: start..self.ops.len(), repeats })
    }

    fn program(mut self, index: u64, length: Option<Length>) -> ThreadProgram {
        let Layout { profile, threads, in_flight, .. } = *self.layout;
        let first = &profile.phases[0];
        let linked = self.role != Role::Churner || (in_flight > 0 && !profile.producer_consumer);
        self.ramp(first);
        let first_slots = self.occupied.len() as u32;
        if linked && self.role != Role::Consumer {
            (0..in_flight).for_each(|_| self.produce(first));
        }
        let filled = self.ops.len() as u64;
        let most_calls = if let Some(Length::Ops(ops)) = length { ops.div_ceil(threads) } else { u64::MAX };
        self.churn(first, (2 * self.layout.held(first)).max(2048 / threads).min(most_calls));
        let prelude = self.ops.len();

        let (mut round, mut phase_ends) = (Vec::new(), Vec::new());
        for (number, phase) in profile.phases.iter().enumerate() {
            let before = self.calls;
            round.extend(self.segment(1, |program| program.ramp(phase)));
            let ramped = self.calls - before;
            let own = phase.ops.map_or(self.layout.cycle(phase), |ops| ops.div_ceil(threads).saturating_sub(ramped));
            // Every round has a call, even if no phase asks for one.
            let churned = own.min(most_calls).max(u64::from(number == 0));
            let repeats = churned.div_ceil(self.layout.cycle(phase)).max(1);
            round.extend(self.segment(repeats, |program| program.churn(phase, churned.div_ceil(repeats))));
            phase_ends.push(phase_ends.last().unwrap_or(&0) + ramped + churned);
        }
        round.extend(self.segment(1, |program| program.ramp_back(first, first_slots)));

        let (outgoing, incoming) = match self.role {
            Role::Producer => (Some(index / 2), None),
            Role::Consumer => (None, Some(index / 2)),
            Role::Churner => (linked.then_some(index), linked.then_some((index + threads - 1) % threads)),
        };
        let channels = |channel: Option<u64>| channel.into_iter().map(|channel| channel as usize).collect();
        let mut program = ThreadProgram {
            ops: Arc::new(self.ops),
            prelude,
            round,
            slots: self.sizes.len().max(1),
            outgoing: channels(outgoing),
            incoming: channels(incoming),
            filled,
            warm: prelude as u64,
            end: ENDLESS,
            audits: Vec::new(),
        };
        let total = match length {
            Some(Length::Ops(ops)) => Some(ops),
            Some(Length::Time(_)) => None,
            None => phase_ends.last().map(|calls| calls * threads),
        };
        let mut audit_calls = phase_ends;
        if let Some(total) = total {
            program.end = program.position_after(total / threads + u64::from(index < total % threads));
            audit_calls.extend((1..=AUDITS).map(|part| total / threads / (AUDITS + 1) * part));
        }
        audit_calls.sort_unstable();
        program.audits = [0].iter().chain(&audit_calls).map(|&calls| program.position_after(calls)).collect();
        program
    }
}

impl Profile {
    /// At most how many bytes the plan and the threads' tables take.
    pub(crate) fn plan_bytes(&self, threads: usize, heap_size: u64) -> u64 {
        if self.in_turn {
            return self.phases[0]
                .live_blocks(heap_size)
                .saturating_mul(threads as u64 * (6 * size_of::<Op>() as u64 + 64));
        }
        let layout = Layout::new(self, threads, heap_size);
        let per_program = |phase: &Phase| {
            let calls =
                layout.cycle(phase).min(phase.ops.unwrap_or(u64::MAX)) + 3 * layout.held(phase) + layout.in_flight;
            calls as f64 * (1.0 + phase.remote_free) * size_of::<Op>() as f64 + 64.0 * layout.held(phase) as f64
        };
        (self.phases.iter().map(per_program).sum::<f64>() * threads as f64) as u64
    }

    pub(crate) fn plan(&self, threads: usize, seed: u64, length: Option<Length>, heap_size: u64) -> Plan {
        let layout = Layout::new(self, threads, heap_size);
        let length = length.or(self.length);
        let program = |index: usize| {
            let index = index as u64;
            let generator = Generator {
                layout: &layout,
                role: layout.role(index),
                shape: Random::new(seed, 0),
                values: Random::new(seed, index + 1),
                ops: Vec::new(),
                calls: 0,
                occupied: VecDeque::new(),
                vacant: Vec::new(),
                sizes: Vec::new(),
            };
            generator.program(index, length)
        };
        let first = &self.phases[0];
        let blocks = self.phases[0].live_blocks(heap_size).clamp(1, u32::MAX.into());
        let (programs, capacity) = match self.in_turn {
            true => (
                each_program(threads, |index| {
                    super::turns::program(first, blocks as u32, index, threads, seed, length)
                }),
                blocks,
            ),
            false => (each_program(threads, program), 2 * layout.in_flight),
        };
        let channels = programs.iter().map(|program| program.outgoing.len()).sum();
        Plan {
            programs,
            channels: vec![capacity as usize; channels],
            touch: self.touch,
            idle: self.idle,
            turnover: self.turnover,
            respawns: self.turnover.is_some(),
            duration: if let Some(Length::Time(duration)) = length { Some(duration) } else { None },
            max_align: self.phases.iter().flat_map(|phase| &phase.alignments).copied().max().unwrap_or(Align::NATURAL),
            ..Plan::default()
        }
    }
}

/// The pool's threads end with it: cells are forked, and a fork would not bring them along.
fn each_program(threads: usize, program: impl Fn(usize) -> ThreadProgram + Sync) -> Vec<ThreadProgram> {
    #[cfg(feature = "full")]
    if threads > 1 {
        use rayon::prelude::*;
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads.min(crate::system::cores()));
        let in_parallel =
            |pool: &rayon::ThreadPool| pool.install(|| (0..threads).into_par_iter().map(&program).collect());
        if let Ok(programs) = pool.build_scoped(rayon::ThreadBuilder::run, in_parallel) {
            return programs;
        }
    }
    (0..threads).map(program).collect()
}
