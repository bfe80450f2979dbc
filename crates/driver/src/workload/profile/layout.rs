//! A profile at one thread count: which threads hold which blocks, and the queues between them.
//!
//! Here `remote_free` and `roles = "producer-consumer"` become queues, like those that `freed_by` asks for.

use std::ops::Range;

use super::queue::Queue;
use super::{Live, Population, Profile, Roles, ThreadGroup};

/// The most blocks that a thread has on their way to its neighbour, at the start.
const MAX_IN_FLIGHT: u64 = 2048;
/// A phase longer than this, over all threads, repeats a cycle of calls.
const CYCLE_OPS: u64 = 1 << 18;
/// A cycle grows up to this, over all threads, to replace blocks that have a small share of the calls.
const LONGEST_CYCLE_OPS: u64 = 1 << 21;

pub(super) struct Layout<'p> {
    pub(super) threads: usize,
    /// The threads of each group.
    pub(super) groups: Vec<Range<usize>>,
    pub(super) streams: Vec<Stream<'p>>,
}

/// One population on some threads. They all make the same calls in the same order, each with sizes of its own.
pub(super) struct Stream<'p> {
    pub(super) threads: Vec<usize>,
    /// All of `threads` send to each of these.
    pub(super) queues: Vec<Queue>,
    /// One for each phase.
    pub(super) stages: Vec<Stage<'p>>,
}

/// A stream in one phase.
pub(super) struct Stage<'p> {
    pub(super) population: &'p Population,
    /// The blocks that one thread holds.
    pub(super) held: u64,
    /// The calls on one thread's blocks, for each call of the plan's average thread.
    pub(super) pace: f64,
    /// The share of the blocks that goes into each queue. A thread frees the rest itself.
    pub(super) handed_over: Vec<f64>,
}

/// A group's population in each phase, with its share of all calls then.
type Phases<'p> = Vec<(&'p Population, f64)>;

impl<'p> Layout<'p> {
    pub(super) fn new(profile: &'p Profile, threads: usize, heap_size: u64) -> Self {
        let mut layout = Self { threads: 0, groups: Vec::new(), streams: Vec::new() };
        for count in profile.threads_of_groups(threads) {
            layout.groups.push(layout.threads..layout.threads + count);
            layout.threads += count;
        }
        let total_weight = |phase: usize| profile.groups.iter().map(|group| group.work[phase].active_weight()).sum();
        let total_weights: Vec<f64> = (0..profile.phases.len()).map(total_weight).collect();
        for (group, threads) in profile.groups.iter().zip(layout.groups.clone()) {
            for index in 0..group.work[0].populations.len() {
                let phases = phases_of(group, index, &total_weights);
                if group.roles == Roles::ProducerConsumer {
                    layout.add_pairs(threads.clone(), &phases, heap_size);
                } else {
                    layout.add_stream(threads.clone(), &phases, heap_size);
                }
            }
        }
        layout
    }

    /// The pace of a stream that has `share` of all calls on so many threads.
    fn pace(&self, share: f64, threads: usize) -> f64 {
        share * self.threads as f64 / threads as f64
    }

    fn add_stream(&mut self, group: Range<usize>, phases: &Phases<'p>, heap_size: u64) {
        let populations = || phases.iter().map(|&(population, _)| population);
        let wanted = populations().map(|population| population.threads.unwrap_or(usize::MAX)).max().unwrap_or(1);
        let threads: Vec<usize> = group.take(wanted).collect();
        let count = threads.len();

        // The blocks on their way to a neighbour count as live.
        let has_ring = count > 1 && populations().any(|population| population.remote_free > 0.0);
        let least_live = populations().map(|population| population.live_blocks(heap_size)).min().unwrap_or(0);
        let in_flight = if has_ring { (least_live / count as u64 / 2).clamp(1, MAX_IN_FLIGHT) } else { 0 };
        let neighbours = threads.iter().cycle().skip(1).take(count).copied().collect();
        let ring = has_ring.then(|| Queue::new(count, neighbours, 2 * in_flight * count as u64));

        let mut targets: Vec<usize> = populations().flat_map(|one| &one.freed_by).map(|&(group, _)| group).collect();
        targets.sort_unstable();
        targets.dedup();
        let capacity = populations().filter(|one| !one.freed_by.is_empty()).map(|one| one.queue).max().unwrap_or(0);
        let to_groups = targets.iter().map(|&group| Queue::new(count, self.groups[group].clone().collect(), capacity));
        let queues = ring.into_iter().chain(to_groups).collect();

        let stage = |&(population, share): &(&'p Population, f64)| {
            let to_ring = has_ring.then(|| population.remote_free * (1.0 - population.handed_over()));
            let to_group = |target: &usize| {
                population.freed_by.iter().find(|(group, _)| group == target).map_or(0.0, |&(_, share)| share)
            };
            Stage {
                population,
                held: held(population, count, in_flight, heap_size),
                pace: self.pace(share, count),
                handed_over: to_ring.into_iter().chain(targets.iter().map(to_group)).collect(),
            }
        };
        let stages = phases.iter().map(stage).collect();
        self.streams.push(Stream { threads, queues, stages });
    }

    /// Each even thread hands all its blocks to the next, through a queue of `live` blocks. An odd one out churns alone.
    fn add_pairs(&mut self, group: Range<usize>, phases: &Phases<'p>, heap_size: u64) {
        let count = group.len();
        let in_flight = (phases[0].0.live_blocks(heap_size) / count.div_ceil(2) as u64 / 2).max(1);
        let stages = |is_producer: bool| -> Vec<Stage<'p>> {
            let stage = |&(population, share): &(&'p Population, f64)| {
                let pace = self.pace(share, count);
                if is_producer {
                    Stage { population, held: 0, pace: 2.0 * pace, handed_over: vec![1.0] }
                } else {
                    let held = held(population, count, in_flight, heap_size);
                    Stage { population, held, pace, handed_over: Vec::new() }
                }
            };
            phases.iter().map(stage).collect()
        };
        let consumers: Vec<usize> = group.clone().skip(1).step_by(2).collect();
        let pairs = consumers.len();
        let producers = (pairs > 0).then(|| Stream {
            threads: consumers.iter().map(|consumer| consumer - 1).collect(),
            queues: vec![Queue::new(pairs, consumers.clone(), 2 * in_flight * pairs as u64)],
            stages: stages(true),
        });
        let odd_one = (count % 2 == 1).then(|| Stream {
            threads: vec![group.end - 1],
            queues: Vec::new(),
            stages: stages(false),
        });
        self.streams.extend(producers.into_iter().chain(odd_one));
    }

    /// The calls of the average thread in which every stream makes `calls_per_block` for each block that it holds.
    pub(super) fn calls_to_replace(&self, phase: usize, calls_per_block: u64) -> u64 {
        let working = self.streams.iter().map(|stream| &stream.stages[phase]).filter(|stage| stage.pace > 0.0);
        let needed = working.map(|stage| {
            let own = calls_per_block * stage.held;
            ((own as f64 / stage.pace) as u64).min(own.max(LONGEST_CYCLE_OPS / self.threads as u64))
        });
        needed.max().unwrap_or(0)
    }

    /// The longest cycle of the average thread: long enough to replace most blocks.
    pub(super) fn cycle(&self, phase: usize) -> u64 {
        (CYCLE_OPS / self.threads as u64).max(self.calls_to_replace(phase, 4)).max(2048)
    }
}

fn phases_of<'p>(group: &'p ThreadGroup, index: usize, total_weights: &[f64]) -> Phases<'p> {
    let each = group.work.iter().zip(total_weights).map(|(work, &total)| {
        let population = &work.populations[index];
        (population, if total > 0.0 { work.weight / total * population.share } else { 0.0 })
    });
    each.collect()
}

/// The blocks that each of `threads` holds, when it has `in_flight` more on their way.
fn held(population: &Population, threads: usize, in_flight: u64, heap_size: u64) -> u64 {
    if population.live == Live::Blocks(0) {
        return 0;
    }
    let share = (population.live_blocks(heap_size) + threads as u64 / 2) / threads as u64;
    share.saturating_sub(in_flight).max(1)
}
