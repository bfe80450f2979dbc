//! Handing blocks from one worker to another. Waiting for one is outside every timed call.

use std::time::Duration;

use crossbeam_utils::Backoff;
use rtrb::{Consumer, Producer, RingBuffer};

use super::signals::{Bell, Signals};
use crate::plan::Plan;

/// The pass was paused during a wait.
pub(super) struct Paused;

/// One lane's ends of the plan's channels, each with the bell of the lane at its other end.
pub(super) struct Channels<'a, T> {
    outgoing: Vec<(Producer<T>, &'a Bell)>,
    pub(super) incoming: Vec<(Consumer<T>, &'a Bell)>,
    waiter: Waiter<'a>,
}

struct Waiter<'a> {
    signals: &'a Signals,
    bell: &'a Bell,
    /// Yielding is quicker than sleeping, until so many threads do it that they crowd out the work.
    rounds_awake: u32,
}

impl<'a, T: Copy> Channels<'a, T> {
    /// The ends for each lane. `filler` is passed through each channel, to touch its memory.
    pub(super) fn for_plan(plan: &Plan, signals: &'a Signals, filler: T) -> Vec<Self> {
        let rounds_awake = if plan.lanes.len() > 8 * crate::system::cores() { 9 } else { 2000 };
        let mut ends: Vec<[usize; 2]> = vec![[0; 2]; plan.channels.len()];
        for (index, lane) in plan.lanes.iter().enumerate() {
            lane.outgoing.iter().for_each(|&channel| ends[channel][0] = index);
            lane.incoming.iter().for_each(|&channel| ends[channel][1] = index);
        }
        let channel = |(&capacity, [from, to]): (&usize, [usize; 2])| {
            let (mut producer, mut consumer) = RingBuffer::new(capacity);
            (0..capacity).for_each(|_| _ = (producer.push(filler), consumer.pop()));
            (Some((producer, signals.bell(to))), Some((consumer, signals.bell(from))))
        };
        let mut channels: Vec<_> = plan.channels.iter().zip(ends).map(channel).collect();
        let lanes = plan.lanes.iter().enumerate().map(|(index, lane)| Self {
            outgoing: lane.outgoing.iter().filter_map(|&channel| channels[channel].0.take()).collect(),
            incoming: lane.incoming.iter().filter_map(|&channel| channels[channel].1.take()).collect(),
            waiter: Waiter { signals, bell: signals.bell(index), rounds_awake },
        });
        lanes.collect()
    }

    #[inline]
    pub(super) fn give(&mut self, channel: usize, block: T) -> Result<(), Paused> {
        let (producer, bell) = &mut self.outgoing[channel];
        while producer.push(block).is_err() {
            self.waiter.until(bell, || producer.slots())?;
        }
        bell.ring();
        Ok(())
    }

    #[inline]
    pub(super) fn take(&mut self, channel: usize) -> Result<T, Paused> {
        let (consumer, bell) = &mut self.incoming[channel];
        loop {
            match consumer.pop() {
                Ok(block) => return Ok(block).inspect(|_| bell.ring()),
                Err(_) => self.waiter.until(bell, || consumer.slots())?,
            }
        }
    }
}

impl Waiter<'_> {
    /// Waits until a channel is `ready` for some blocks. It first waits for a batch, because
    /// following the other thread block by block would make them fight over a cache line.
    #[cold]
    fn until(&self, other: &Bell, ready: impl Fn() -> usize) -> Result<(), Paused> {
        const BATCH: usize = 128;
        let (backoff, mut round) = (Backoff::new(), 0u32);
        while ready() < if round < 7 { BATCH } else { 1 } {
            if self.signals.is_paused() {
                return Err(Paused);
            }
            match round.checked_sub(self.rounds_awake) {
                None => backoff.snooze(),
                Some(sleeps) => {
                    other.ring();
                    self.bell
                        .sleep(Duration::from_millis(1 << sleeps.min(6)), || ready() == 0 && !self.signals.is_paused());
                }
            }
            round = round.saturating_add(1);
        }
        Ok(())
    }
}
