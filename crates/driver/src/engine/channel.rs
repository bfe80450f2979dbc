//! Handing blocks from one worker to another.

use rtrb::{Consumer, Producer, RingBuffer};

use super::observer::{Held, Observer};
use super::signals::{Bell, Signals};
use super::wait::{Paused, Waiter};
use crate::fault::Fault;
use crate::plan::Plan;

/// Why a worker stopped.
pub(crate) enum Halt {
    Arrived,
    Paused,
    Respawn,
    Fault(Box<Fault>),
}

impl From<Paused> for Halt {
    fn from(_: Paused) -> Self {
        Self::Paused
    }
}

impl From<Box<Fault>> for Halt {
    fn from(fault: Box<Fault>) -> Self {
        Self::Fault(fault)
    }
}

/// One worker's ends of the plan's channels. A channel is named by its index among the outgoing or the incoming ones.
pub(crate) trait Ends<O: Observer> {
    /// Takes the block out of `slot`, and passes it on.
    fn give(&mut self, channel: usize, observer: &mut O, slot: &mut Held<O::Note>) -> Result<(), Halt>;

    fn take(&mut self, channel: usize, observer: &mut O) -> Result<Held<O::Note>, Halt>;

    /// A block that is still on its way to this worker, and that it must free at the end.
    fn take_leftover(&mut self) -> Option<Held<O::Note>> {
        None
    }
}

/// The ends of a worker that is a thread, each with the bell of the thread at its other end.
pub(crate) struct Channels<'a, T> {
    outgoing: Vec<(Producer<T>, &'a Bell)>,
    pub(super) incoming: Vec<(Consumer<T>, &'a Bell)>,
    waiter: Waiter<'a>,
}

impl<'a, T: Copy> Channels<'a, T> {
    /// The ends for each thread. `filler` is passed through each channel, to touch its memory.
    pub(super) fn for_plan(plan: &Plan, signals: &'a Signals, filler: T) -> Vec<Self> {
        let mut ends: Vec<[usize; 2]> = vec![[0; 2]; plan.channels.len()];
        for (index, program) in plan.programs.iter().enumerate() {
            program.outgoing.iter().for_each(|&channel| ends[channel][0] = index);
            program.incoming.iter().for_each(|&channel| ends[channel][1] = index);
        }
        let channel = |(&capacity, [from, to]): (&usize, [usize; 2])| {
            let (mut producer, mut consumer) = RingBuffer::new(capacity);
            (0..capacity).for_each(|_| _ = (producer.push(filler), consumer.pop()));
            (Some((producer, signals.bell(to))), Some((consumer, signals.bell(from))))
        };
        let mut channels: Vec<_> = plan.channels.iter().zip(ends).map(channel).collect();
        let programs = plan.programs.iter().enumerate().map(|(index, program)| Self {
            outgoing: program.outgoing.iter().filter_map(|&channel| channels[channel].0.take()).collect(),
            incoming: program.incoming.iter().filter_map(|&channel| channels[channel].1.take()).collect(),
            waiter: Waiter { signals, bell: signals.bell(index) },
        });
        programs.collect()
    }
}

impl<O: Observer> Ends<O> for Channels<'_, Held<O::Note>> {
    #[inline]
    fn give(&mut self, channel: usize, _: &mut O, slot: &mut Held<O::Note>) -> Result<(), Halt> {
        let (producer, bell) = &mut self.outgoing[channel];
        while producer.push(*slot).is_err() {
            wait(&self.waiter, bell, || producer.slots())?;
        }
        *slot = Held::empty();
        bell.ring();
        Ok(())
    }

    #[inline]
    fn take(&mut self, channel: usize, _: &mut O) -> Result<Held<O::Note>, Halt> {
        let (consumer, bell) = &mut self.incoming[channel];
        loop {
            match consumer.pop() {
                Ok(block) => return Ok(block).inspect(|_| bell.ring()),
                Err(_) => wait(&self.waiter, bell, || consumer.slots())?,
            }
        }
    }

    fn take_leftover(&mut self) -> Option<Held<O::Note>> {
        self.incoming.iter_mut().find_map(|(consumer, _)| consumer.pop().ok())
    }
}

/// Waits until a channel is `ready` for some blocks. It first waits for a batch, because
/// following the other thread block by block would make them fight over a cache line.
fn wait(waiter: &Waiter, other: &Bell, ready: impl Fn() -> usize) -> Result<(), Paused> {
    const BATCH: usize = 128;
    waiter.until(|is_brief| ready() >= if is_brief { BATCH } else { 1 }, || other.ring())
}
