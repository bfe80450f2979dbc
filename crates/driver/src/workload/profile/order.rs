//! One order for all that a profile's threads do.
//!
//! A step is made by all threads of one stream at once. In a step that hands blocks over, every block is sent and then
//! one is received from the same channel. So between two steps each channel holds just what it started with, and has
//! room for one more. This order can therefore be played from start to end, and threads that only wait for channels
//! then cannot deadlock in any other order either. They can also stop together between any two steps.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use super::layout::{Layout, Stage, Stream};
use super::{FreeOrder, Length, Profile};
use crate::plan::Segment;
use crate::random::Random;

/// A block that no thread holds is resized at most this often before it is freed.
const MOST_RESIZES: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Allocate,
    Reallocate,
    Free,
    /// Sends the block, and has the receiver free the oldest one in that channel.
    HandOver {
        queue: u8,
        offset: u16,
    },
    /// Sends the block, which stays in the channel.
    Prefill {
        queue: u8,
        offset: u16,
    },
    /// Every thread of the plan waits for the others.
    Barrier,
}

#[derive(Clone, Copy)]
pub(super) struct Step {
    pub(super) action: Action,
    /// Counted within the stream.
    pub(super) slot: u32,
    pub(super) stream: u16,
    pub(super) phase: u8,
}

/// A place in the order at which all threads can stop.
#[derive(Clone, Copy)]
pub(super) struct Cut {
    /// The whole rounds that come before it, then the whole segments, and then the repeats of the next segment.
    pub(super) rounds: u64,
    pub(super) segment: usize,
    pub(super) repeats: u64,
    /// The index of the next step, and how many of its stream's threads have made it already.
    pub(super) step: usize,
    pub(super) threads_done: usize,
}

#[derive(Default)]
pub(super) struct Order {
    pub(super) steps: Vec<Step>,
    /// The live set is built by the first of these indices, and the warm-up is over by the second.
    pub(super) filled: usize,
    pub(super) prelude: usize,
    /// Ranges of steps that follow in rotation. Each has a call.
    pub(super) round: Vec<Segment>,
    /// For each of those, its phase and the calls in one repeat.
    pub(super) segments: Vec<(usize, u64)>,
    /// The calls from the start of a round to the end of each phase.
    pub(super) phase_ends: Vec<u64>,
    /// The slots that each stream needs.
    pub(super) slots: Vec<u32>,
}

impl Step {
    /// Over all threads.
    fn calls(self, layout: &Layout) -> u64 {
        match self.action {
            Action::Prefill { .. } | Action::Barrier => 0,
            _ => layout.streams[self.stream as usize].threads.len() as u64,
        }
    }
}

impl Order {
    pub(super) fn draw(profile: &Profile, layout: &Layout, seed: u64, length: Option<Length>) -> Self {
        let threads = layout.threads as u64;
        let mut writer = Writer::new(layout, seed, profile.has_barriers());
        let most_calls = if let Some(Length::Ops(ops)) = length { ops.div_ceil(threads) } else { u64::MAX };
        writer.each_stream(|stream, steps| stream.fill(steps));
        writer.order.filled = writer.order.steps.len();
        writer.churn(0, layout.calls_to_replace(0, 2).max(2048 / threads).min(most_calls));
        writer.order.prelude = writer.order.steps.len();

        let works = |&phase: &usize| layout.streams.iter().any(|stream| stream.stages[phase].pace > 0.0);
        let first_working = (0..profile.phases.len()).find(works);
        let mut calls_so_far = 0;
        for (number, phase) in profile.phases.iter().enumerate() {
            let ramped = writer.segment(number, 1, |writer| writer.each_stream(|one, steps| one.ramp(number, steps)));
            let cycle = layout.cycle(number);
            let own = phase.ops.map_or(cycle, |ops| ops.div_ceil(threads).saturating_sub(ramped / threads));
            // Every round has a call, even if no phase asks for one.
            let wanted = own.min(most_calls).max(u64::from(Some(number) == first_working));
            let repeats = wanted.div_ceil(cycle).max(1);
            let churned = writer.segment(number, repeats, |writer| writer.churn(number, wanted.div_ceil(repeats)));
            // Each stream rounds its calls up, so with several a phase may be longer than it was meant to be.
            calls_so_far += ramped + if profile.has_barriers() { churned } else { wanted * threads };
            writer.order.phase_ends.push(calls_so_far);
        }
        writer.segment(profile.phases.len() - 1, 1, |writer| writer.each_stream(StreamWriter::ramp_back));
        Self { slots: writer.streams.iter().map(|stream| stream.slots).collect(), ..writer.order }
    }

    /// The place after the prelude and so many more calls, over all threads.
    pub(super) fn cut(&self, layout: &Layout, calls: u64) -> Cut {
        let segments = || self.round.iter().zip(&self.segments).map(|(segment, &(_, calls))| (segment, calls));
        let per_round = segments().map(|(one, calls)| calls.saturating_mul(one.repeats)).fold(0, u64::saturating_add);
        let mut cut = Cut { rounds: calls / per_round, segment: 0, repeats: 0, step: 0, threads_done: 0 };
        let mut left = calls % per_round;
        for (index, (segment, calls)) in segments().enumerate() {
            cut = Cut { segment: index, repeats: (left / calls).min(segment.repeats), step: segment.ops.start, ..cut };
            left -= cut.repeats * calls;
            if cut.repeats < segment.repeats {
                break;
            }
        }
        while left > 0 && left >= self.steps[cut.step].calls(layout) {
            left -= self.steps[cut.step].calls(layout);
            cut.step += 1;
        }
        Cut { threads_done: left as usize, ..cut }
    }
}

struct Writer<'l> {
    layout: &'l Layout<'l>,
    has_barriers: bool,
    streams: Vec<StreamWriter<'l>>,
    order: Order,
}

impl<'l> Writer<'l> {
    fn new(layout: &'l Layout<'l>, seed: u64, has_barriers: bool) -> Self {
        let has_queues = layout.streams.iter().any(|stream| !stream.queues.is_empty());
        let streams = (0..).zip(&layout.streams).map(|(index, stream)| StreamWriter {
            index,
            stream,
            has_queues,
            random: Random::new(seed, 0),
            routes: Random::new(seed, u64::MAX - u64::from(index)),
            calls: 0,
            slots: 0,
            occupied: VecDeque::new(),
            vacant: Vec::new(),
        });
        Self { layout, has_barriers, streams: streams.collect(), order: Order::default() }
    }

    fn each_stream(&mut self, mut write: impl FnMut(&mut StreamWriter<'l>, &mut Vec<Step>)) {
        self.streams.iter_mut().for_each(|stream| write(stream, &mut self.order.steps));
    }

    /// Adds what `write` does to the round, and returns its calls over all threads and repeats.
    fn segment(&mut self, phase: usize, repeats: u64, write: impl FnOnce(&mut Self)) -> u64 {
        let start = self.order.steps.len();
        write(self);
        let calls: u64 = self.order.steps[start..].iter().map(|step| step.calls(self.layout)).sum();
        if calls > 0 {
            let barrier = Step { action: Action::Barrier, slot: 0, stream: 0, phase: 0 };
            self.order.steps.extend(self.has_barriers.then_some(barrier));
            self.order.round.push(Segment { ops: start..self.order.steps.len(), repeats });
            self.order.segments.push((phase, calls));
        }
        calls.saturating_mul(repeats)
    }

    /// Makes at least so many calls on the average thread. The stream that is furthest behind always goes next.
    fn churn(&mut self, phase: usize, calls: u64) {
        let quota = |writer: &StreamWriter| (calls as f64 * writer.stream.stages[phase].pace).ceil() as u64;
        let quotas: Vec<u64> = self.streams.iter().map(quota).collect();
        self.streams.iter_mut().for_each(|stream| stream.calls = 0);
        let working = (0..quotas.len()).filter(|&index| quotas[index] > 0);
        let mut by_progress: BinaryHeap<_> = working.map(|index| Reverse((0, index))).collect();
        while let Some(Reverse((_, index))) = by_progress.pop() {
            let (stream, quota) = (&mut self.streams[index], quotas[index]);
            stream.churn(phase, quota - stream.calls, &mut self.order.steps);
            if stream.calls < quota {
                // The bits of positive numbers are ordered as the numbers are.
                by_progress.push(Reverse(((stream.calls as f64 / quota as f64).to_bits(), index)));
            }
        }
    }
}

/// The slots of one stream, which are the same on each of its threads.
struct StreamWriter<'l> {
    index: u16,
    stream: &'l Stream<'l>,
    /// Whether any stream has a queue. Each free then takes a draw, which the plans of stored results depend on.
    has_queues: bool,
    random: Random,
    routes: Random,
    /// On one thread's blocks, since the current churn began.
    calls: u64,
    slots: u32,
    /// The occupied slots, oldest first unless frees are random.
    occupied: VecDeque<u32>,
    vacant: Vec<u32>,
}

impl<'l> StreamWriter<'l> {
    fn stage(&self, phase: usize) -> &'l Stage<'l> {
        &self.stream.stages[phase]
    }

    fn push(&mut self, action: Action, slot: u32, phase: usize, steps: &mut Vec<Step>) {
        self.calls += 1;
        steps.push(Step { action, slot, stream: self.index, phase: phase as u8 });
    }

    fn allocate(&mut self, phase: usize, steps: &mut Vec<Step>) {
        let slot = self.vacant.pop().unwrap_or(self.slots);
        self.slots = self.slots.max(slot + 1);
        self.occupied.push_back(slot);
        self.push(Action::Allocate, slot, phase, steps);
    }

    fn any_occupied(&mut self) -> usize {
        self.random.below(self.occupied.len() as u64) as usize
    }

    fn reallocate(&mut self, phase: usize, steps: &mut Vec<Step>) {
        let index = self.any_occupied();
        self.push(Action::Reallocate, self.occupied[index], phase, steps);
    }

    fn free(&mut self, phase: usize, steps: &mut Vec<Step>) {
        let slot = match self.stage(phase).population.free_order {
            FreeOrder::Random => {
                let index = self.any_occupied();
                self.occupied.swap_remove_back(index)
            }
            FreeOrder::Lifo => self.occupied.pop_back(),
            FreeOrder::Fifo => self.occupied.pop_front(),
        };
        slot.into_iter().for_each(|slot| self.free_slot(phase, slot, steps));
    }

    fn free_slot(&mut self, phase: usize, slot: u32, steps: &mut Vec<Step>) {
        let mut point = if self.has_queues { self.random.unit() } else { 0.0 };
        let queue = self.stage(phase).handed_over.iter().position(|share| {
            point -= share;
            point < 0.0
        });
        let action = queue.map_or(Action::Free, |queue| {
            let offset = self.routes.below(self.stream.queues[queue].receivers.len() as u64);
            Action::HandOver { queue: queue as u8, offset: offset as u16 }
        });
        self.push(action, slot, phase, steps);
        self.vacant.push(slot);
    }

    /// Makes one run of calls, not much longer than `most`, and leaves the same slots occupied.
    fn churn(&mut self, phase: usize, most: u64, steps: &mut Vec<Step>) {
        let population = self.stage(phase).population;
        let longest = population.burst.min(most.div_ceil(2));
        if self.occupied.is_empty() {
            let blocks = self.random.between(1, longest);
            for _ in 0..blocks {
                self.allocate(phase, steps);
                let resizes = (0..MOST_RESIZES).take_while(|_| self.random.chance(population.realloc)).count();
                (0..resizes).for_each(|_| self.reallocate(phase, steps));
            }
            (0..blocks).for_each(|_| self.free(phase, steps));
        } else {
            let draws = self.random.between(1, longest.min(self.occupied.len() as u64));
            let reallocs = (0..draws).filter(|_| self.random.chance(population.realloc)).count() as u64;
            (0..reallocs).for_each(|_| self.reallocate(phase, steps));
            (reallocs..draws).for_each(|_| self.free(phase, steps));
            (reallocs..draws).for_each(|_| self.allocate(phase, steps));
        }
    }

    /// Grows or shrinks the live set to that of `phase`.
    fn ramp(&mut self, phase: usize, steps: &mut Vec<Step>) {
        let wanted = self.stage(phase).held as usize;
        (wanted..self.occupied.len()).for_each(|_| self.free(phase, steps));
        (self.occupied.len()..wanted).for_each(|_| self.allocate(phase, steps));
    }

    /// Builds the first phase's live set, and fills each queue half.
    fn fill(&mut self, steps: &mut Vec<Step>) {
        self.ramp(0, steps);
        for (number, queue) in (0..).zip(&self.stream.queues) {
            for block in 0..queue.prefill() {
                self.allocate(0, steps);
                if let Some(slot) = self.occupied.pop_back() {
                    let offset = queue.prefill_offset(block) as u16;
                    self.push(Action::Prefill { queue: number, offset }, slot, 0, steps);
                    self.vacant.push(slot);
                }
            }
        }
    }

    /// Ends a round with the slots that it began with, which are the lowest.
    fn ramp_back(&mut self, steps: &mut Vec<Step>) {
        let count = self.stage(0).held as u32;
        let (low, high): (VecDeque<u32>, VecDeque<u32>) = self.occupied.iter().partition(|&&slot| slot < count);
        self.occupied = low;
        high.into_iter().for_each(|slot| self.free_slot(0, slot, steps));
        self.vacant.retain(|&slot| slot < count);
        self.ramp(0, steps);
    }
}
