//! From a profile to a plan.

use std::time::Duration;

use super::layout::{Layout, Stage, Stream};
use super::order::{Order, Step};
use super::program::{Channels, Stops, program};
use super::{Length, Profile, Roles};
use crate::call::Align;
use crate::input::units::YEAR;
use crate::plan::{NamedGroup, Op, PacedPhase, Plan, Segment, ThreadProgram, Touch};

/// How many times the global checks run, besides at the ends of the warm-up and of each phase.
const AUDITS: u64 = 3;
/// About what the driver needs to keep track of a block, and of a channel.
const BYTES_PER_BLOCK: f64 = 64.0;
const BYTES_PER_CHANNEL: f64 = 1024.0;

impl Profile {
    /// At most how many bytes the plan and the threads' tables take.
    pub(crate) fn plan_bytes(&self, threads: usize, heap_size: u64) -> u64 {
        if self.roles() == Roles::InTurn {
            let blocks = self.groups[0].work[0].populations[0].live_blocks(heap_size);
            return blocks.saturating_mul(threads as u64 * (6 * size_of::<Op>() as u64 + 64));
        }
        let layout = Layout::new(self, threads, heap_size);
        let cycle = |phase: usize| layout.cycle(phase).min(self.phases[phase].ops.unwrap_or(u64::MAX)) as f64;
        let cycles: Vec<f64> = (0..self.phases.len()).map(cycle).collect();
        let of_stream = |stream: &Stream| {
            let threads = stream.threads.len() as f64;
            let of_stage = |(stage, cycle): (&Stage, &f64)| {
                let calls = cycle * stage.pace + 3.0 * stage.held as f64;
                let ops = calls * threads * (1.0 + stage.handed_over.iter().sum::<f64>());
                ops * size_of::<Op>() as f64 + calls * size_of::<Step>() as f64
            };
            let held = stream.stages.iter().map(|stage| stage.held).max().unwrap_or(0) as f64 * threads;
            let queued: f64 = stream.queues.iter().map(|queue| queue.capacity as f64).sum();
            let channels: f64 = stream.queues.iter().map(|queue| queue.most_channels() as f64).sum();
            let tables = (held + queued) * BYTES_PER_BLOCK + channels * BYTES_PER_CHANNEL;
            stream.stages.iter().zip(&cycles).map(of_stage).sum::<f64>() + tables
        };
        layout.streams.iter().map(of_stream).sum::<f64>() as u64
    }

    pub(crate) fn plan(&self, threads: usize, seed: u64, length: Option<Length>, heap_size: u64) -> Plan {
        let layout = Layout::new(self, threads, heap_size);
        let length = length.or(self.length);
        let mut plan = if self.roles() == Roles::InTurn {
            let population = &self.groups[0].work[0].populations[0];
            let blocks = population.live_blocks(heap_size).clamp(1, u32::MAX.into()) as u32;
            let program = |index| super::turns::program(population, blocks, index, threads, seed, length);
            Plan {
                programs: each_program(threads, program),
                channels: vec![blocks as usize; threads],
                ..Plan::default()
            }
        } else {
            self.plan_streams(&layout, seed, length)
        };
        for (group, threads) in self.groups.iter().zip(layout.groups) {
            plan.programs[threads.clone()].iter_mut().for_each(|program| program.turnover = group.turnover);
            plan.groups.extend(group.name.clone().map(|name| NamedGroup { name, threads, touch: group.touch }));
        }
        let every_page = self.groups.iter().all(|group| group.touch.every_page);
        let alignments = self.populations().flat_map(|population| &population.alignments);
        Plan {
            touch: Touch { every_page, ..self.groups[0].touch },
            idle: self.idle,
            respawns: self.groups.iter().any(|group| group.turnover.is_some()),
            duration: if let Some(Length::Time(duration)) = length { Some(duration) } else { None },
            max_align: alignments.copied().max().unwrap_or(Align::NATURAL),
            ..plan
        }
    }

    fn plan_streams(&self, layout: &Layout, seed: u64, length: Option<Length>) -> Plan {
        let order = Order::draw(self, layout, seed, length);
        let total = match length {
            Some(Length::Ops(ops)) => Some(ops),
            Some(Length::Time(_)) => None,
            None => order.phase_ends.last().copied(),
        };
        let threads = layout.threads as u64;
        let mut audits = [&[0], &order.phase_ends[..]].concat();
        if let Some(total) = total {
            audits.extend((1..=AUDITS).map(|part| total / threads / (AUDITS + 1) * part * threads));
        }
        audits.sort_unstable();
        let stops = Stops {
            end: total.map(|calls| order.cut(layout, calls)),
            audits: audits.into_iter().map(|calls| order.cut(layout, calls)).collect(),
        };
        let channels = Channels::new(layout, self.has_barriers());
        let programs = each_program(layout.threads, |thread| program(layout, &order, &channels, &stops, thread, seed));
        let mut plan = Plan { programs, channels: channels.capacities, ..Plan::default() };
        if self.phases.len() > 1 && (self.has_barriers() || !self.has_one_rate()) {
            plan.phases = self.paced_phases(&order, &plan.programs);
            // A paced pass that stopped in a quiet phase would say nothing of the peak.
            if let Some((calls, rate)) = total.min(order.phase_ends.last().copied()).zip(self.rate()) {
                plan.least_budget = Duration::from_secs_f64(calls as f64 / rate as f64).min(YEAR);
            }
        }
        plan.programs.iter_mut().for_each(|program| program.round.retain(|segment| !segment.ops.is_empty()));
        plan
    }

    /// Each of `programs` has a segment for each of the order's.
    fn paced_phases(&self, order: &Order, programs: &[ThreadProgram]) -> Vec<PacedPhase> {
        let calls = |program: &ThreadProgram, phase: usize| {
            let of_segment = |segment: &Segment| {
                let once = program.ops[segment.ops.clone()].iter().filter(|op| op.is_call()).count() as u64;
                once.saturating_mul(segment.repeats)
            };
            let segments = program.round.iter().zip(&order.segments).filter(|&(_, &(own, _))| own == phase);
            segments.map(|(segment, _)| of_segment(segment)).fold(0, u64::saturating_add)
        };
        let paced = |phase: usize| PacedPhase {
            calls: programs.iter().map(|program| calls(program, phase)).collect(),
            relative_rate: match self.rate() {
                Some(mean) => self.phases[phase].rate.map(|rate| rate as f64 / mean as f64),
                None => Some(1.0),
            },
        };
        (0..self.phases.len()).map(paced).collect()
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
