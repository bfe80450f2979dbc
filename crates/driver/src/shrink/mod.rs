//! Cutting a failure down to a few lines.

mod c_program;
mod reduce;

use std::cell::Cell as Slot;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use reduce::{reduce, renumbered};

use crate::cell::{Cell, Test};
use crate::engine::passes::Patience;
use crate::event::{Action, Event};
use crate::fault::{Fault, FaultKind, Shrunk};
use crate::host::Host;
use crate::plan::{ENDLESS, Lane};
use crate::settings::Settings;
use crate::subject::Contract;
use crate::system::link::Failure;
use crate::workload::linear::linearise;
use crate::workload::profile::Length;
use crate::workload::script::Script;
use crate::workload::sequence::Sequence;
use crate::workload::{Recipe, Shape};

const MOST_EVENTS: usize = 1_000_000;
/// A leak shows in a loop, so a short stretch of the plan is enough to start from.
const GROWTH_EVENTS: usize = 20_000;
/// How long a script is played in a loop, for a fault that needs luck.
const LOOP_TIME: Duration = Duration::from_millis(60);
/// The tries that such a fault gets: at first, for each cut, and to measure how often it shows.
const FIRST_TRIES: u32 = 8;
const CUT_TRIES: u32 = 2;
const FINAL_TRIES: u32 = 10;
/// A hang is known by then, so a short wait can tell whether it is still there.
const HANG_TIMEOUT: Duration = Duration::from_millis(120);

/// Plays scripts in place of a cell's plan.
struct Stage<'c, 'a> {
    cell: Cell<'c, 'a>,
    test: Test,
    looped: bool,
    /// Each try has another schedule.
    seed: Slot<u64>,
}

impl Stage<'_, '_> {
    fn play(&self, events: &[Event]) -> Option<Fault> {
        let sequence = Sequence::of_script(&events.to_vec().into()).ok()?;
        let (length, budget) = match self.test {
            Test::Growth(_) => (Length::Time(Duration::MAX), Duration::from_millis(30)),
            _ if self.looped => (Length::Time(LOOP_TIME), LOOP_TIME),
            _ => (Length::Ops(1), Duration::from_secs(10)),
        };
        let seed = self.seed.replace(self.seed.get() + 1);
        let shape = Shape { threads: sequence.threads, seed, length: Some(length), ..self.cell.shape };
        let recipe = &Recipe::Sequence(sequence.into());
        recipe.ensure_fits(shape, self.cell.host.settings.memory_limit).ok()?;
        match (Cell { recipe, shape, plan: &recipe.plan(shape), ..self.cell }).test(self.test, budget) {
            Err(Failure::Fault(fault)) => Some(fault),
            _ => None,
        }
    }

    fn shows(&self, events: &[Event], tries: u32, wanted: impl Fn(&Fault) -> bool) -> Option<Fault> {
        (0..if self.looped { tries } else { 1 }).find_map(|_| self.play(events).filter(&wanted))
    }
}

/// What the cell's threads did, up to a little past the fault.
fn history(cell: &Cell, test: Test, fault: &Fault) -> Vec<Event> {
    let most = if matches!(test, Test::Growth(_)) { GROWTH_EVENTS } else { MOST_EVENTS };
    let slack = if cell.plan.lanes.len() > 1 || fault.kind == FaultKind::Crash { 4096 } else { 1 };
    let limit = |lane: &Lane| fault.operation.map_or(ENDLESS, |position| position + slack).min(lane.end);
    let mut events = Vec::new();
    _ = linearise(cell.plan, limit, |event| {
        events.push(event);
        if events.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    events
}

fn on_one_thread(events: &[Event]) -> Vec<Event> {
    events.iter().filter(|event| event.action != Action::Exit).map(|&event| Event { thread: 0, ..event }).collect()
}

/// `fault`, with the shortest script for it that can be found in `time`, if there is one.
pub(crate) fn shrink(cell: &Cell, test: Test, fault: Fault, time: Duration) -> Fault {
    if time.is_zero() || matches!(test, Test::Fork | Test::ErrorCodes) {
        return fault;
    }
    let deadline = Instant::now() + time;
    let with_timeout =
        |timeout| Settings { timeout: cell.host.settings.timeout.min(timeout), ..cell.host.settings.clone() };
    let hasty = with_timeout(if fault.kind == FaultKind::Hang { HANG_TIMEOUT } else { Duration::from_secs(1) });
    let quick = if matches!(test, Test::Growth(_)) { Test::Growth(Patience::QUICK) } else { test };
    let stage = |settings, test, looped| Stage {
        cell: Cell { host: Host { settings, ..cell.host }, ..*cell },
        test,
        looped,
        seed: Slot::new(1),
    };

    let events = history(cell, test, &fault);
    let alone = on_one_thread(&events);
    // From the easiest to read to the hardest. Threads that share no block need a loop to meet.
    let ways = [(&alone, false), (&events, false), (&events, true)];
    let start = ways.into_iter().enumerate().filter(|&(way, _)| way != 1 || events != alone).find_map(
        |(way, (events, looped))| {
            let stage = stage(&hasty, quick, looped);
            // A fault of another kind on one thread is as real, but a stall may be only the short timeout.
            let counts = |found: &Fault| found.kind == fault.kind || (way == 0 && found.kind != FaultKind::Hang);
            let found = (Instant::now() < deadline).then(|| stage.shows(events, FIRST_TRIES, counts))??;
            let steady = events == &alone || looped || (0..4).all(|_| stage.shows(events, 1, counts).is_some());
            steady.then(|| (stage, events.clone(), found))
        },
    );
    let Some((hasty_stage, events, found)) = start else {
        return Fault {
            message: format!("{}; it did not show again when it was played as a script", fault.message),
            ..fault
        };
    };

    let same = |other: &Fault| other.kind == found.kind;
    let in_time = || Instant::now() < deadline && !cell.host.settings.isolation().interrupted();
    let events =
        renumbered(&reduce(events, &in_time, &mut |events| hasty_stage.shows(events, CUT_TRIES, same).is_some()));

    // The last word goes to the full test, with time to tell a hang from a slow machine.
    let patient = with_timeout(Duration::from_secs(1));
    let full = if let Test::Growth(patience) = test {
        Test::Growth(Patience { purge_delay: Duration::ZERO, ..patience })
    } else {
        test
    };
    let final_stage = stage(&patient, full, hasty_stage.looped);
    let concurrent = events.iter().any(|event| event.thread != 0 || event.action == Action::Exit);
    let slow = matches!(found.kind, FaultKind::Hang | FaultKind::UnboundedGrowth);
    let tries = if !(concurrent || hasty_stage.looped) {
        1
    } else if slow {
        2
    } else {
        FINAL_TRIES
    };
    let shown: Vec<Fault> = (0..tries).filter_map(|_| final_stage.shows(&events, 1, same)).collect();
    if shown.is_empty() && !concurrent {
        return fault;
    }
    let is_c = matches!(cell.host.allocator.promises.contract, Contract::C { .. });
    let c_program =
        (is_c && !concurrent && !hasty_stage.looped).then(|| c_program::write(cell, &events, found.kind)).flatten();
    let shrunk = Shrunk {
        operations: events.len(),
        script: Script::from(events).to_string(),
        looped: hasty_stage.looped || matches!(test, Test::Growth(_)),
        needs_concurrency: concurrent,
        tries,
        reproduced: shown.len() as u32,
        c_program,
        schedule: None,
        heap_size: (cell.host.allocator.extent == crate::allocator::Extent::HeapSize).then_some(cell.shape.heap_size),
    };
    // The script's own account matches its lines; a hang's or a leak's first one was the fuller.
    let account = shown.into_iter().next().filter(|shown| !slow || shown.kind != fault.kind).unwrap_or(fault);
    Fault { shrunk: Some(Box::new(shrunk)), ..account }
}
