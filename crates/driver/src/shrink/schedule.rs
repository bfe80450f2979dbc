//! A race's script, told in words.

use crate::call::Align;
use crate::code::map::CodeMap;
use crate::code::names::Names;
use crate::event::{Action, Event};
use crate::fault::FaultKind;

/// More preemptions than this are not told one by one.
const MOST_PREEMPTIONS: usize = 6;

fn place(names: &Names, offset: u32) -> String {
    let frames = names.frames(offset.into());
    let split = |frame: &String| {
        frame
            .rsplit_once(" (")
            .map_or((frame.clone(), String::new()), |(name, line)| (name.to_owned(), format!(" ({line}")))
    };
    let (inner, line) = frames.first().map(split).unwrap_or_default();
    let (outer, _) = frames.last().map(split).unwrap_or_default();
    if frames.len() > 1 { format!("`{outer}`, in `{inner}`{line}") } else { format!("`{outer}`{line}") }
}

/// What the threads do in `events`, one thread after another.
fn meanwhile(events: &[Event]) -> Vec<String> {
    let told: Vec<&Event> = events.iter().filter(|event| !event.action.is_scheduling()).collect();
    let turn = |turn: &[&Event]| {
        let calls: Vec<String> = turn
            .iter()
            .map(|event| event.action)
            .filter(|action| action.has_name())
            .map(|action| action.to_string())
            .collect();
        let has = |wanted| turn.iter().any(|event| event.action == wanted);
        let mut phrases = Vec::new();
        if has(Action::Start) {
            phrases.push("starts".to_owned());
        }
        match calls.len() {
            0 => {}
            1 => phrases.push(format!("makes one call ({})", calls[0])),
            count @ 2..=4 => phrases.push(format!("makes {count} calls ({})", calls.join(", "))),
            count => phrases.push(format!("makes {count} calls")),
        }
        if has(Action::Exit) {
            phrases.push("exits".to_owned());
        }
        (!phrases.is_empty()).then(|| format!("thread {} {}", turn[0].thread, phrases.join(" and ")))
    };
    told.chunk_by(|one, next| one.thread == next.thread).filter_map(turn).collect()
}

pub(super) fn describe(events: &[Event], code: &CodeMap, kind: FaultKind) -> String {
    let names = Names::of(&code.path);
    let mut clauses = Vec::new();
    let mut held = Vec::new();
    let mut holds = 0;
    let mut untold = 0;
    for (index, event) in events.iter().enumerate() {
        let was_held = held.iter().position(|&thread| thread == event.thread).filter(|_| index >= untold);
        let hold =
            if let Action::Hold(site) = event.action { Some(site).filter(|_| holds < MOST_PREEMPTIONS) } else { None };
        if !held.is_empty() && (was_held.is_some() || hold.is_some()) {
            clauses.extend(meanwhile(&events[untold.min(index)..index]));
            untold = index;
        }
        if let Some(place) = was_held {
            held.remove(place);
            clauses.push(format!("thread {} goes on", event.thread));
        }
        if let Some(site) = hold {
            let next = events[index + 1..].iter().position(|next| next.thread == event.thread);
            let call = match next.map(|next| events[index + 1 + next].action) {
                Some(Action::Start) => "in its start".to_owned(),
                Some(Action::Exit | Action::Destructor(_)) => "in its exit".to_owned(),
                Some(Action::Resume) | None => "again".to_owned(),
                Some(call) if call.align() != Align::NATURAL => format!("in `{}` with an alignment", call.word()),
                Some(call) => format!("in `{}`", call.word()),
            };
            clauses.push(format!("thread {} is held {call} at {}", event.thread, place(&names, site.offset)));
            held.push(event.thread);
            holds += 1;
            untold = index + 2 + next.unwrap_or(0);
        }
    }
    if !held.is_empty() {
        clauses.extend(meanwhile(events.get(untold..).unwrap_or_default()));
        clauses.extend(held.iter().map(|thread| format!("thread {thread} goes on")));
    }
    let outcome = match kind {
        FaultKind::Overlap => "two blocks overlap".to_owned(),
        FaultKind::Corruption => "a live block changes".to_owned(),
        FaultKind::Crash => "the process crashes".to_owned(),
        FaultKind::Hang => "no thread gets any further".to_owned(),
        FaultKind::UnboundedGrowth => "freed memory is lost".to_owned(),
        other => format!("the result is `{other}`"),
    };
    format!("{}, and {outcome}", clauses.join(", "))
}
