//! What brings a fault about: how a check tells two faults apart, and steps around one.

use serde::{Deserialize, Serialize};

use super::oracle::{Oracle, Order};
use crate::call::{Align, Function, IMPOSSIBLE_SIZE};
use crate::event::{Action, Event, count_preemptions, has_threads};
use crate::fault::Rule;
use crate::host::Trigger;

/// In a longer script than this, no one size is to blame.
const FEW_CALLS: usize = 24;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Cause {
    /// The fault does no damage, so the rule can be waived.
    Rule(Rule),
    Calls(Trigger),
    /// No plan that has this in it can step around it.
    Situation(Situation),
}

/// The most that a script needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Situation {
    OneThread,
    Threads,
    Exits,
    Race,
    InjectedFailure,
    Hook,
    /// The fault does not show on a region of the usual size.
    Region,
    /// There is no script, or there was no time to cut all that it does not need.
    Unknown,
}

fn needs_its_region(oracle: &Oracle, events: &[Event]) -> bool {
    let host = oracle.cell.host;
    host.allocator.capabilities.placement.is_some()
        && oracle.on_a_heap_of(host.settings.usual_heap_size()).shows(events).is_none()
}

fn situation(oracle: &Oracle, events: &[Event]) -> Situation {
    let has = |is_wanted: fn(Action) -> bool| events.iter().any(|event| is_wanted(event.action));
    if count_preemptions(events) > 0 || oracle.order == Order::Free {
        Situation::Race
    } else if has(|action| matches!(action, Action::Refuse(_))) {
        Situation::InjectedFailure
    } else if has(|action| matches!(action, Action::Hook(_))) {
        Situation::Hook
    } else if needs_its_region(oracle, events) {
        Situation::Region
    } else if has(|action| matches!(action, Action::Exit | Action::Load | Action::Destructor(_))) {
        Situation::Exits
    } else if has_threads(events) {
        Situation::Threads
    } else {
        Situation::OneThread
    }
}

/// `events` show the fault, and `is_least` says that nothing more can be cut from them.
pub(super) fn find(oracle: &Oracle, events: &[Event], is_least: bool) -> Cause {
    let situation = situation(oracle, events);
    let directions = [Action::Load, Action::Destructor(0)].map(Trigger::of_every);
    let is_needed =
        |trigger: &Trigger| trigger.avoid_all(events) != events && oracle.shows(&trigger.avoid_all(events)).is_none();
    if let Some(trigger) = directions.into_iter().find(is_needed) {
        return Cause::Calls(trigger);
    }
    let can_be_avoided =
        !matches!(situation, Situation::Race | Situation::InjectedFailure | Situation::Hook | Situation::Region)
            && oracle.cell.growth.is_none();
    let mut suspects: Vec<Action> = Vec::new();
    for action in
        events.iter().rev().map(|event| event.action).filter(|action| action.has_name() && *action != Action::FREE)
    {
        if can_be_avoided && events.len() <= FEW_CALLS && !suspects.contains(&action) {
            suspects.push(action);
        }
    }
    // The shrinker has made plain every call that could be, so an unusual one is part of the cause.
    suspects.sort_by_key(|&action| {
        Some(action) == action.size().filter(|size| (1..IMPOSSIBLE_SIZE).contains(size)).map(Action::malloc)
    });
    let avoids = |trigger: &Trigger| oracle.shows(&trigger.avoid_all(events)).is_none();
    match suspects.into_iter().take(4).find_map(|suspect| calls_like(oracle, events, suspect).filter(avoids)) {
        Some(trigger) => Cause::Calls(trigger),
        None if is_least || matches!(situation, Situation::Race | Situation::Hook) => Cause::Situation(situation),
        None => Cause::Situation(Situation::Unknown),
    }
}

/// The calls that would do in the place of `suspect`. `None` if nearly any would.
fn calls_like(oracle: &Oracle, events: &[Event], suspect: Action) -> Option<Trigger> {
    let shows_with = |other: Action| {
        let swapped =
            |&event: &Event| Event { action: if event.action == suspect { other } else { event.action }, ..event };
        oracle.shows(&events.iter().map(swapped).collect::<Vec<_>>()).is_some()
    };
    let any = if suspect.function() == Some(Function::MALLOC) { Trigger::ANY } else { Trigger::of_every(suspect) };
    let Some(size) = suspect.size() else { return Some(any) };
    if size >= IMPOSSIBLE_SIZE {
        return Some(Trigger { sizes: IMPOSSIBLE_SIZE..=u64::MAX, ..any });
    } else if size == 0 && !shows_with(suspect.with_size(1)) {
        return Some(Trigger { sizes: 0..=0, ..any });
    } else if suspect.align() != Align::NATURAL {
        let smaller = (1..suspect.align().0).rev().map(Align);
        let least_align =
            smaller.take_while(|&align| shows_with(suspect.with_align(align))).last().unwrap_or(suspect.align());
        return Some(Trigger { least_align, ..any });
    } else if any.operation.is_some() && size < 1 << 16 {
        return Some(any);
    }
    // The band runs up to the nearest sizes on either side that do not show the fault.
    let spares = |&size: &u64| !shows_with(suspect.with_size(size));
    let below = std::iter::successors(Some(size), |&size| (size > 1).then(|| size * 2 / 3)).skip(1).find(spares);
    let above = std::iter::successors(Some(size.max(1)), |&size| (size < 1 << 24).then(|| size + size / 2 + 1))
        .skip(1)
        .find(spares);
    let sizes = below.map_or(0, |size| size + 1)..=above.map_or(u64::MAX, |size| size - 1);
    (!(sizes.contains(&32) && sizes.contains(&1024))).then_some(Trigger { sizes, ..any })
}
