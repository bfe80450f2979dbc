//! Cutting a fault down to a few lines, and finding what brings it about.

mod c_program;
pub(crate) mod cause;
mod oracle;
mod race;
mod reduce;
mod rust_test;
mod schedule;
mod source_text;

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use cause::{Cause, Situation};
use oracle::{Oracle, Order};
pub(crate) use race::explore_anew;
use reduce::{reduce, renumbered, with_unique_names};

use crate::cell::ordered::OrderedCell;
use crate::code::names::describe_stacks;
use crate::engine::GrowthLimits;
use crate::event::{Action, Event, count_preemptions, has_threads};
use crate::fault::{Evidence, Fault, FaultKind, Rule, Shrunk};
use crate::host::Host;
use crate::plan::{ENDLESS, Plan, ThreadProgram};
use crate::settings::Settings;
use crate::workload::linear::linearise;
use crate::workload::script::Script;

const MOST_EVENTS: usize = 1_000_000;
/// A leak shows in a loop, so a short stretch of the plan is enough to start from.
const GROWTH_EVENTS: usize = 20_000;
/// Threads that take turns need seconds to play more events than this.
const MANY_EVENTS: usize = 100_000;
const MANY_PREEMPTIONS: usize = 400;

/// A fault as it is reported, and what a check can do about it.
#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) struct Explained {
    pub(crate) fault: Fault,
    pub(crate) cause: Cause,
    /// What the run that is reported showed, with the shrunk script if there is one.
    pub(crate) evidence: Evidence,
}

/// What the threads of `plan` did, up to a little past the fault.
pub(crate) fn history(plan: &Plan, fault: &Fault) -> Vec<Event> {
    let most = if fault.kind == FaultKind::UnboundedGrowth { GROWTH_EVENTS } else { MOST_EVENTS };
    let slack = if plan.programs.len() > 1 || fault.kind.is_damage() { 4096 } else { 64 };
    // Groups advance at different speeds, so there the position says nothing of the other threads. They go on until
    // they wait for the one that met the fault.
    let faulting = fault.thread.and_then(|thread| plan.programs.get(thread)).filter(|_| plan.groups.len() > 1);
    let limit = |program: &ThreadProgram| {
        let position = fault.operation.filter(|_| faulting.is_none_or(|faulting| std::ptr::eq(faulting, program)));
        position.map_or(ENDLESS, |position| position + slack).min(program.end)
    };
    let mut events = Vec::new();
    _ = linearise(plan, limit, |event| {
        events.push(event);
        if events.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    events
}

impl Explained {
    /// Gives the fault's stack its names, and moves out the evidence, which no result holds.
    fn new(host: &Host, mut fault: Fault, cause: Cause, script: Option<Vec<Event>>) -> Self {
        let evidence = Evidence { script, ..std::mem::take(&mut fault.evidence) };
        if !evidence.stacks.is_empty() {
            fault.stack =
                describe_stacks(&evidence.stacks, host.allocator.library.as_ref().map(|library| &*library.path));
        }
        Self { fault, cause, evidence }
    }
}

/// A fault that is reported as it was met, for this reason.
pub(crate) fn without_a_script(host: &Host, fault: Fault, reason: &str) -> Explained {
    let cause = fault.evidence.rule.map_or(Cause::Situation(Situation::Unknown), Cause::Rule);
    Explained::new(host, Fault { no_script: Some(reason.to_owned()), ..fault }, cause, None)
}

/// `fault`, which `events` led to on `cell`, with the shortest script for it that can be found in `time`.
/// With no time, the script is as long as it was.
pub(crate) fn explain(cell: OrderedCell, fault: Fault, events: &[Event], time: Duration) -> Explained {
    let (host, deadline) = (cell.host, Instant::now() + time);
    // A hang is known by now, so a short wait can tell whether it is still there.
    let timeout = Duration::from_millis(if fault.kind == FaultKind::Hang { 120 } else { 1000 });
    let hasty = Settings { timeout: host.settings.timeout.min(timeout), ..host.settings.clone() };
    let patient = Settings { timeout: host.settings.timeout.min(Duration::from_secs(1)), ..host.settings.clone() };
    let slope_only = cell.growth.map(|growth_limits| growth_limits.slope_only());
    let quick = OrderedCell { host: Host { settings: &hasty, ..host }, growth: slope_only, ..cell };

    let Some((oracle, whole)) = reproduce(quick, &fault, &with_unique_names(events), time / 4) else {
        return without_a_script(&host, fault, "it did not show again when its calls were played as a script");
    };
    let in_time = |deadline: Instant| move || Instant::now() < deadline && !host.settings.isolation().interrupted();
    let shrink = |events, deadline| reduce(events, &in_time(deadline), &mut |events| oracle.shows(events).is_some());
    // To cut thousands of preemptions takes longer than to meet the same race in a short plan.
    let is_long = count_preemptions(&whole) > MANY_PREEMPTIONS && cell.growth.is_none();
    let found_anew = is_long.then(|| race::find(&oracle, &whole, Instant::now() + time / 3)).flatten();
    let mut events = shrink(
        found_anew.unwrap_or_else(|| whole.clone()),
        if count_preemptions(&whole) > 0 { deadline - time / 2 } else { deadline },
    );
    if count_preemptions(&events) > 0 {
        events = race::shorter(&oracle, events, deadline, &shrink);
    }
    let oracle = match host.allocator.capabilities.placement {
        Some(_) => oracle.on_a_smaller_region(&events, &in_time(deadline)),
        None => oracle,
    };
    let cell = OrderedCell { heap_size: oracle.cell.heap_size, ..cell };
    let quick = oracle.cell;
    if host.allocator.capabilities.placement.is_some() {
        events = reduce(events, &in_time(deadline), &mut |events| oracle.shows(events).is_some());
    }
    let is_least = in_time(deadline)();

    // The last word goes to the full test, with time to tell a hang from a slow machine.
    let growth = slope_only.map(|slope_only| GrowthLimits { shortest: 8 * slope_only.shortest, ..slope_only });
    let last =
        Oracle { cell: OrderedCell { host: Host { settings: &patient, ..host }, growth, ..quick }, tries: 1, ..oracle };
    let confirmed = [events, whole].into_iter().find_map(|events| {
        let events = renumbered(&events);
        let tries = last.tries_to_confirm(&events);
        let shown: Vec<Fault> = (0..tries).filter_map(|_| last.shows(&events)).collect();
        Some((shown.len() as u32, shown.into_iter().next()?, tries, events))
    });
    let Some((reproduced, shown, tries, events)) = confirmed else {
        return without_a_script(&host, fault, "the script that was made of its calls showed it in none of its plays");
    };
    let cause = match fault.evidence.rule.or(shown.evidence.rule) {
        // A race can break any rule.
        _ if count_preemptions(&events) > 0 || (oracle.order == Order::Free && has_threads(&events)) => {
            cause::find(&oracle, &events, is_least)
        }
        // Waiving this for one function's sake would hide the faults of the others.
        Some(Rule::RequestedAlignment) if let calls @ Cause::Calls(_) = cause::find(&oracle, &events, is_least) => {
            calls
        }
        Some(rule) => Cause::Rule(rule),
        None => cause::find(&oracle, &events, is_least),
    };
    let looped = oracle.order == Order::Free || cell.growth.is_some();
    let has_a_program = host.allocator.promises.contract.is_c() && oracle.order == Order::Exact;
    let shrunk = Shrunk {
        operations: events.iter().filter(|event| !event.action.is_scheduling()).count(),
        needs_concurrency: has_threads(&events),
        looped,
        tries,
        reproduced,
        heap_size: (host.allocator.extent == crate::allocator::Extent::HeapSize).then_some(cell.heap_size),
        c_program: has_a_program.then(|| c_program::write(&cell, &events, &shown)).flatten(),
        rust_test: (oracle.order == Order::Exact).then(|| rust_test::write(&cell, &events, &shown)).flatten(),
        schedule: host
            .code()
            .ok()
            .filter(|_| count_preemptions(&events) > 0)
            .map(|code| schedule::describe(&events, code, shown.kind)),
        script: Script::from(events.clone()).to_string(),
    };
    // The script's own account matches its lines, but a brief look at a leak gives none.
    let account = match shown.kind {
        FaultKind::UnboundedGrowth => fault,
        FaultKind::Hang if fault.kind == FaultKind::Hang => Fault { evidence: shown.evidence, ..fault },
        _ => shown,
    };
    Explained::new(&host, Fault { shrunk: Some(Box::new(shrunk)), ..account }, cause, Some(events))
}

pub(crate) fn on_one_thread(events: &[Event]) -> Vec<Event> {
    let stays = |event: &&Event| {
        event.action.has_name() || matches!(event.action, Action::Refuse(_) | Action::Allow | Action::Hook(_))
    };
    events.iter().filter(stays).map(|&event| Event { thread: 0, ..event }).collect()
}

/// A script that shows the fault, and how to play it. The ways go from the easiest to read to the hardest.
fn reproduce<'s, 'a>(
    cell: OrderedCell<'s, 'a>,
    fault: &'s Fault,
    events: &[Event],
    search_time: Duration,
) -> Option<(Oracle<'s, 'a>, Vec<Event>)> {
    let deadline = Instant::now() + search_time;
    let exact = Oracle { cell, fault, order: Order::Exact, tries: 1 };
    let unheld: Vec<Event> = events.iter().copied().filter(|event| !event.action.is_scheduling()).collect();
    let mut scripts = vec![on_one_thread(events), unheld.clone(), events.to_vec()];
    scripts.dedup();
    if let Some(script) = scripts.into_iter().find(|script| exact.shows(script).is_some()) {
        return Some((exact.with_enough_tries(&script), script));
    }
    if has_threads(events)
        && let Some(script) = race::find(&exact, events, Instant::now() + search_time)
    {
        return Some((exact, script));
    }
    // An allocator may draw random numbers, or have a thread of its own.
    let persistent = Oracle { tries: 3, ..exact };
    let is_affordable = events.len() <= MANY_EVENTS || !has_threads(events) || Instant::now() < deadline;
    if is_affordable && persistent.shows(events).is_some() {
        return Some((persistent, events.to_vec()));
    }
    let free = Oracle { order: Order::Free, tries: 8, ..exact };
    let can_run_freely = !unheld.iter().any(|event| event.action.needs_order() && event.action != Action::Start);
    (can_run_freely && free.shows(&unheld).is_some()).then_some((Oracle { tries: 2, ..free }, unheld))
}
