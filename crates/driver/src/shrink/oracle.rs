//! Playing a script to see whether it still shows a fault.

use std::time::Duration;

use crate::cell::ordered::OrderedCell;
use crate::cell::{Cell, Test};
use crate::engine::passes::Verified;
use crate::event::{Event, has_threads};
use crate::fault::{Fault, FaultKind};
use crate::host::bounds::Bounds;
use crate::system::link::Failure;
use crate::workload::profile::Length;
use crate::workload::sequence::Sequence;
use crate::workload::{Recipe, Shape};

/// How long a script is played in a loop, for a fault that needs luck.
const LOOP_TIME: Duration = Duration::from_millis(60);

/// How often a script that may need luck is run to confirm it.
const FINAL_TRIES: u32 = 10;

/// A panic has about ten frames above the function that it began in.
const SIGNIFICANT_FRAMES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    /// One operation at a time, as the script has them.
    Exact,
    /// The threads run freely, over and over.
    Free,
}

#[derive(Clone, Copy)]
pub(super) struct Oracle<'s, 'a> {
    pub(super) cell: OrderedCell<'s, 'a>,
    pub(super) fault: &'s Fault,
    pub(super) order: Order,
    pub(super) tries: u32,
}

impl Oracle<'_, '_> {
    fn run_freely(&self, events: &[Event], seed: u64) -> Result<Verified, Failure> {
        let unable = |cause: String| Failure::Unable(cause);
        let sequence = Sequence::of_script(&events.to_vec().into()).map_err(|error| unable(error.to_string()))?;
        let (test, time) = self
            .cell
            .growth
            .map_or((Test::Verify, LOOP_TIME), |growth_limits| (Test::Growth(growth_limits), Duration::MAX));
        let shape =
            Shape { threads: sequence.threads, seed, length: Some(Length::Time(time)), heap_size: self.cell.heap_size };
        let recipe = &Recipe::Sequence(sequence.into());
        recipe.ensure_fits(shape, self.cell.host.settings.memory_limit).map_err(unable)?;
        let mut cell = Cell { host: self.cell.host, recipe, shape, plan: &recipe.plan(shape), bounds: Bounds::NONE };
        cell.prepare()?;
        cell.test(test, LOOP_TIME)
    }

    pub(super) fn on_a_heap_of(self, heap_size: u64) -> Self {
        Self { cell: OrderedCell { heap_size, ..self.cell }, ..self }
    }

    /// The same oracle on the smallest region that is found to show the fault too.
    pub(super) fn on_a_smaller_region(self, events: &[Event], in_time: &dyn Fn() -> bool) -> Self {
        // A tiny region often has a fault of its own, which must not take this one's place.
        let sign = |fault: Fault| {
            // The stack of a hang differs from one play to the next.
            let stack = fault.evidence.stacks.into_iter().next().filter(|_| fault.kind != FaultKind::Hang);
            let frames = stack.map(|stack| stack.frames.into_iter().take(SIGNIFICANT_FRAMES).collect::<Vec<_>>());
            (fault.kind, frames)
        };
        let Some(wanted) = self.shows(events).map(sign) else { return self };
        let shows =
            |size: &u64| in_time() && self.on_a_heap_of(*size).shows(events).map(sign).as_ref() == Some(&wanted);
        // A fault may need a round size or an odd one, so no bisection would find it.
        let sizes = (0..40).flat_map(|power| [1 << power, (1 << power) + 1, 3 << power >> 1, (7 << power >> 2) + 3]);
        let mut best = sizes.take_while(|&size| size < self.cell.heap_size).find(shows).unwrap_or(self.cell.heap_size);
        for step in (0..best.ilog2()).rev().map(|power| 1 << power) {
            let smaller = best - step.min(best - 1);
            if shows(&smaller) {
                best = smaller;
            }
        }
        self.on_a_heap_of(best)
    }

    /// The fault in `outcome`, if it is the one that is wanted.
    pub(super) fn recognise(&self, outcome: Result<Verified, Failure>) -> Option<Fault> {
        match outcome {
            Ok(verified) => (verified.slope > 0.0).then(|| self.fault.clone()),
            // A stall may be no more than the short timeout.
            Err(Failure::Fault(found)) if found.kind == FaultKind::Hang && self.fault.kind != FaultKind::Hang => None,
            Err(Failure::Fault(found)) => (found.kind.is_like(self.fault.kind)
                && found.evidence.rule == self.fault.evidence.rule)
                .then_some(found),
            Err(_) => None,
        }
    }

    pub(super) fn shows(&self, events: &[Event]) -> Option<Fault> {
        // A script with no allocation is no workload, so a user could not play it.
        if !events.iter().any(|event| event.action.allocates()) {
            return None;
        }
        (0..self.tries).find_map(|attempt| match self.order {
            Order::Exact => self.recognise(self.cell.play_script(events)),
            Order::Free => self.recognise(self.run_freely(events, u64::from(attempt) + events.len() as u64)),
        })
    }

    /// The same oracle, with more tries if `events` do not show the fault every time.
    pub(super) fn with_enough_tries(self, events: &[Event]) -> Self {
        let is_steady = (0..2).all(|_| self.shows(events).is_some());
        Self { tries: if is_steady { 1 } else { 3 }, ..self }
    }

    pub(super) fn tries_to_confirm(&self, events: &[Event]) -> u32 {
        let is_slow = matches!(self.fault.kind, FaultKind::Hang | FaultKind::UnboundedGrowth) || events.len() > 10_000;
        match has_threads(events) || self.order == Order::Free {
            true if is_slow => 2,
            true => FINAL_TRIES,
            false if is_slow || self.shows(events).is_some() => 1,
            false => FINAL_TRIES,
        }
    }
}
