//! One thread's part of the order, as ops with sizes of its own.

use std::ops::Range;
use std::sync::Arc;

use super::layout::Layout;
use super::order::{Action, Cut, Order, Step};
use super::population::Population;
use crate::call::{Align, Function};
use crate::plan::{ENDLESS, Kind, Op, Segment, ThreadProgram};
use crate::random::Random;

/// Where the threads stop together after the warm-up.
pub(super) struct Stops {
    pub(super) end: Option<Cut>,
    pub(super) audits: Vec<Cut>,
}

/// The numbers that the plan's channels have.
pub(super) struct Channels {
    pub(super) capacities: Vec<usize>,
    /// By stream, queue and sender: the number of the channel to its first receiver. Its others follow.
    first: Vec<Vec<Vec<usize>>>,
    /// In a barrier, each thread sends an empty slot to thread 0, and gets one back. These channels go in such pairs.
    barrier: Range<usize>,
}

impl Channels {
    pub(super) fn new(layout: &Layout, has_barriers: bool) -> Self {
        let (mut capacities, mut first) = (Vec::new(), Vec::new());
        for stream in &layout.streams {
            let mut of_stream = Vec::new();
            for queue in &stream.queues {
                let add_channels = |sender: usize| {
                    let number = capacities.len();
                    capacities.extend(queue.receivers_of(sender).map(|to| queue.channel_capacity(sender, to)));
                    number
                };
                of_stream.push((0..stream.threads.len()).map(add_channels).collect());
            }
            first.push(of_stream);
        }
        let barrier = capacities.len()..capacities.len() + if has_barriers { 2 * (layout.threads - 1) } else { 0 };
        capacities.resize(barrier.end, 1);
        Self { capacities, first, barrier }
    }
}

/// What a thread is to one stream.
struct Part {
    /// Its place among the stream's threads, if it is one of them.
    sender: Option<usize>,
    first_slot: u32,
    ends: Vec<QueueEnds>,
}

/// A thread's ends of one queue.
struct QueueEnds {
    /// Its place among the receivers, if it is one of them.
    receiver: Option<usize>,
    /// Where the queue's channels start, among the thread's outgoing and incoming ones.
    outgoing: usize,
    incoming: usize,
}

struct ProgramWriter<'l> {
    layout: &'l Layout<'l>,
    thread: usize,
    parts: Vec<Part>,
    /// The indices of the barrier's channels, among the thread's outgoing and incoming ones.
    barrier: (Range<usize>, Range<usize>),
    random: Random,
    /// The last size put in each slot. The slot after these is for blocks that the thread receives.
    sizes: Vec<u64>,
    ops: Vec<Op>,
}

/// The thread's program, with a segment for each of the order's, even where that is empty.
pub(super) fn program(
    layout: &Layout,
    order: &Order,
    channels: &Channels,
    stops: &Stops,
    thread: usize,
    seed: u64,
) -> ThreadProgram {
    let mut program = ThreadProgram::default();
    let mut writer = ProgramWriter::new(layout, order, channels, thread, seed, &mut program);
    // The index of the first op of each step, and then the end of the ops.
    let mut starts = Vec::with_capacity(order.steps.len() + 1);
    for &step in &order.steps {
        starts.push(writer.ops.len());
        writer.write(step);
    }
    starts.push(writer.ops.len());

    let in_ops = |segment: &Segment| Segment { ops: starts[segment.ops.start]..starts[segment.ops.end], ..*segment };
    program.round = order.round.iter().map(in_ops).collect();
    program.prelude = starts[order.prelude];
    program.filled = starts[order.filled] as u64;
    program.warm = program.prelude as u64;
    let position = |cut: &Cut| {
        let length = |segments: &[Segment]| {
            segments.iter().map(|one| one.repeats.saturating_mul(one.ops.len() as u64)).fold(0, u64::saturating_add)
        };
        let ops = &program.round[cut.segment].ops;
        let whole = cut.rounds * length(&program.round) + length(&program.round[..cut.segment]);
        let in_step = writer.ops_done(order.steps[cut.step], cut.threads_done, starts[cut.step + 1] - starts[cut.step]);
        program.warm + whole + cut.repeats * ops.len() as u64 + (starts[cut.step] - ops.start + in_step) as u64
    };
    let (end, audits) = (stops.end.as_ref().map_or(ENDLESS, position), stops.audits.iter().map(position).collect());
    let slots = writer.ops.iter().map(|op| op.slot as usize + 1).max().unwrap_or(1);
    ThreadProgram { ops: Arc::new(writer.ops), slots, end, audits, ..program }
}

impl<'l> ProgramWriter<'l> {
    /// Also lists the thread's channels in `program`.
    fn new(
        layout: &'l Layout<'l>,
        order: &Order,
        channels: &Channels,
        thread: usize,
        seed: u64,
        ThreadProgram { outgoing, incoming, .. }: &mut ThreadProgram,
    ) -> Self {
        let (mut parts, mut slots) = (Vec::new(), 0);
        for (index, stream) in layout.streams.iter().enumerate() {
            let sender = stream.threads.iter().position(|&own| own == thread);
            let mut ends = Vec::new();
            for (queue, first) in stream.queues.iter().zip(&channels.first[index]) {
                let receiver = queue.receivers.iter().position(|&own| own == thread);
                ends.push(QueueEnds { receiver, outgoing: outgoing.len(), incoming: incoming.len() });
                let channel = |from: usize, to: usize| first[from] + to - queue.receivers_of(from).start;
                if let Some(from) = sender {
                    outgoing.extend(queue.receivers_of(from).map(|to| channel(from, to)));
                }
                if let Some(to) = receiver {
                    incoming.extend(queue.senders_of(to).map(|from| channel(from, to)));
                }
            }
            parts.push(Part { sender, first_slot: slots, ends });
            slots += sender.map_or(0, |_| order.slots[index]);
        }
        let before = (outgoing.len(), incoming.len());
        for (other, to_first) in (1..).zip(channels.barrier.clone().step_by(2)) {
            if thread == 0 {
                incoming.push(to_first);
                outgoing.push(to_first + 1);
            } else if thread == other {
                outgoing.push(to_first);
                incoming.push(to_first + 1);
            }
        }
        let barrier = (before.0..outgoing.len(), before.1..incoming.len());
        let random = Random::new(seed, thread as u64 + 1);
        Self { layout, thread, parts, barrier, random, sizes: vec![0; slots as usize], ops: Vec::new() }
    }

    fn write(&mut self, step: Step) {
        let stream = &self.layout.streams[step.stream as usize];
        let population = stream.stages[step.phase as usize].population;
        let Part { sender, first_slot, .. } = self.parts[step.stream as usize];
        let slot = if sender.is_some() { first_slot + step.slot } else { self.sizes.len() as u32 };
        match step.action {
            Action::Barrier => self.barrier(),
            Action::HandOver { queue, offset } => {
                self.send(step, slot, queue.into(), offset.into());
                self.receive(step, slot, queue.into(), offset.into());
            }
            _ if sender.is_none() => {}
            Action::Prefill { queue, offset } => self.send(step, slot, queue.into(), offset.into()),
            Action::Allocate => self.allocate(population, slot),
            Action::Reallocate => self.reallocate(population, slot),
            Action::Free => self.ops.push(Op::new(Kind::Free, slot, 0)),
        }
    }

    fn allocate(&mut self, population: &Population, slot: u32) {
        let is_zeroed = self.random.chance(population.calloc / (1.0 - population.realloc));
        let function = if is_zeroed { Function::CALLOC } else { Function::MALLOC };
        let size = population.sizes.draw(&mut self.random);
        let align = self.random.pick(&population.alignments);
        self.sizes[slot as usize] = size;
        self.ops.push(Op::request(function, slot, size, align));
    }

    fn reallocate(&mut self, population: &Population, slot: u32) {
        let old = self.sizes[slot as usize];
        let grown = population.growth.map(|factor| ((old as f64 * factor) as u64).max(old + 1));
        let size = grown.filter(|&size| size <= population.sizes.max());
        let size = size.unwrap_or_else(|| population.sizes.draw(&mut self.random));
        self.sizes[slot as usize] = size;
        self.ops.push(Op::request(Function::REALLOC, slot, size, Align::NATURAL));
    }

    fn send(&mut self, step: Step, slot: u32, number: usize, offset: usize) {
        let (part, stream) = (&self.parts[step.stream as usize], &self.layout.streams[step.stream as usize]);
        let (Some(sender), queue) = (part.sender, &stream.queues[number]) else { return };
        let channel = part.ends[number].outgoing + queue.receiver(sender, offset) - queue.receivers_of(sender).start;
        self.ops.push(Op::new(Kind::Give, slot, channel as u64));
    }

    fn receive(&mut self, step: Step, slot: u32, number: usize, offset: usize) {
        let ends = &self.parts[step.stream as usize].ends[number];
        let (Some(receiver), stream) = (ends.receiver, &self.layout.streams[step.stream as usize]) else { return };
        let queue = &stream.queues[number];
        for sender in queue.senders_at(receiver, offset) {
            let channel = ends.incoming + sender - queue.senders_of(receiver).start;
            self.ops.extend([Op::new(Kind::Take, slot, channel as u64), Op::new(Kind::Free, slot, 0)]);
        }
    }

    fn barrier(&mut self) {
        let empty_slot = self.sizes.len() as u32;
        let gives = self.barrier.0.clone().map(|channel| Op::new(Kind::Give, empty_slot, channel as u64));
        let takes = self.barrier.1.clone().map(|channel| Op::new(Kind::Take, empty_slot, channel as u64));
        if self.thread == 0 {
            self.ops.extend(takes.chain(gives));
        } else {
            self.ops.extend(gives.chain(takes));
        }
    }

    /// How many of its `ops` for `step` this thread has made, once the stream's first `threads_done` threads have.
    /// A thread that also receives in its own step can do so early, since a channel between neighbours is never empty.
    fn ops_done(&self, step: Step, threads_done: usize, ops: usize) -> usize {
        let part = &self.parts[step.stream as usize];
        match (part.sender, step.action) {
            (Some(sender), _) if sender < threads_done => ops,
            (None, Action::HandOver { queue, offset }) => part.ends[queue as usize].receiver.map_or(0, |receiver| {
                let queue = &self.layout.streams[step.stream as usize].queues[queue as usize];
                2 * queue.senders_at(receiver, offset.into()).filter(|&sender| sender < threads_done).count()
            }),
            _ => 0,
        }
    }
}
