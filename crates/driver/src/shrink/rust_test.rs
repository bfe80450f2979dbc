//! A fault as a `#[test]` that needs nothing of ours.

use super::source_text::arguments_at;
use crate::allocator::{CallSite, Interface};
use crate::call::{Align, Property, Role};
use crate::cell::ordered::OrderedCell;
use crate::engine::ordered::{Step, Steps};
use crate::event::{Action, Event, Hook, has_threads};
use crate::fault::{Fault, FaultKind};
use crate::subject::Contract;
use crate::system::guarded::{BASE_ALIGNMENT, CANARY};

/// The parts of a test. Each begins with a line `//@ NAME`. A line that ends in `//? NAME` is for some tests only.
const TEMPLATE: &str = include_str!("rust_test.rs.in");
/// A longer test helps no one.
const MOST_OPERATIONS: usize = 2000;
const UNKNOWN: &str = "todo!(\"what the check was given\")";

fn part(name: &str) -> &'static str {
    let rest = TEMPLATE.split_once(&format!("//@ {name}\n")).map_or("", |(_, rest)| rest);
    rest.split("//@ ").next().unwrap_or_default()
}

/// `text` without the lines whose condition does not hold.
fn with_lines(text: &str, holds: impl Fn(&str) -> bool) -> String {
    let kept = text.lines().filter_map(|line| match line.split_once(" //? ") {
        Some((code, condition)) => holds(condition).then_some(code),
        None => Some(line),
    });
    kept.flat_map(|line| [line, "\n"]).collect()
}

/// The test's step for one of the script's. The error is for what a test cannot do.
fn statement(Step { slot, action, .. }: Step, natural: usize, interface: Interface) -> Result<Option<String>, ()> {
    let slot = slot.0;
    let least = u64::from(interface != Interface::Allocator);
    let size = action.size().unwrap_or(0).max(least);
    let align = Some(action.align()).filter(|&align| align != Align::NATURAL).map_or(natural, Align::bytes);
    Ok(Some(match action {
        Action::Start => return Ok(None),
        Action::Call(call) => match (call.role(), call.function.has(Property::Zeroes)) {
            (Role::Allocate, zeroed) => {
                format!("Allocate {{ block: {slot}, size: {size}, align: {align}, zeroed: {zeroed} }}")
            }
            (Role::Resize, zeroed) => {
                format!("Resize {{ block: {slot}, size: {size}, align: Some({align}), zeroed: {zeroed} }}")
            }
            (Role::Realloc, _) if call.size() != Some(0) => {
                format!("Resize {{ block: {slot}, size: {size}, align: None, zeroed: false }}")
            }
            (Role::Realloc | Role::Free, _) => {
                format!("Free {{ block: {slot}, with_whole_length: {} }}", action == Action::FREE_SIZED)
            }
            (Role::Measure, _) => return Ok(None),
        },
        Action::Exit => "Exit".to_owned(),
        Action::Hook(Hook::Extend(bytes)) => format!("Extend({bytes})"),
        Action::Hook(Hook::Reset) => "Reset".to_owned(),
        Action::Hook(Hook::Operation { index, number }) => format!("Operation({index}, {number})"),
        _ => return Err(()),
    }))
}

/// The lines that make the heap, and define `allocate!`, `resize!` and `free!` on it.
fn set_up(call_site: &CallSite) -> String {
    let names: &[&str] = match call_site.interface {
        Interface::Global => &["global", "global calls"],
        Interface::FreshGlobal => &["fresh", "global calls"],
        Interface::GlobalOnRegion => &["global on a region", "global calls"],
        Interface::Allocator => &["fresh", "allocator calls"],
        Interface::Owning => &["owning", "pointer calls"],
        Interface::OnRegion => &["on a region", "pointer calls"],
        Interface::Offsets => &["offsets"],
    };
    let text = |place| arguments_at(place).unwrap_or_else(|| UNKNOWN.to_owned());
    let mut lines =
        names.iter().map(|name| part(name)).collect::<String>().replace("@ARGUMENTS@", &text(call_site.call));
    if !call_site.methods.is_empty() {
        lines += part("no hooks");
    }
    for &(method, place) in &call_site.methods {
        lines += &part(method).replace("@ARGUMENTS@", &text(place));
    }
    lines
}

/// `None` if the script needs a chosen schedule, a refusal or a destructor, or is too long.
pub(super) fn write(cell: &OrderedCell, events: &[Event], fault: &Fault) -> Option<String> {
    let allocator = cell.host.allocator;
    let (Some(call_site), Contract::Rust { natural }) =
        (&allocator.capabilities.call_site, allocator.promises.contract)
    else {
        return None;
    };
    if events.len() > MOST_OPERATIONS || fault.kind == FaultKind::OverRead {
        return None;
    }
    let mut steps = String::new();
    // A hook does nothing to a subject that has none.
    let is_played = |step: &Step| !matches!(step.action, Action::Hook(_)) || !call_site.methods.is_empty();
    for step in Steps::of(events).steps.into_iter().filter(is_played) {
        if let Some(statement) = statement(step, natural, call_site.interface).ok()? {
            steps += &format!("        ({}, {statement}),\n", step.thread_slot.0);
        }
    }
    let size = cell.heap_size as usize;
    let bounds = cell.host.bounds(cell.heap_size).ok()?;
    let region = match allocator.capabilities.placement {
        Some(placement) => part("region")
            .replace("@SIZE@", &size.to_string())
            .replace("@LEAD@", &placement.lead(size).to_string())
            .replace("@OPEN_FROM@", &placement.open(size).start.to_string())
            .replace("@OPEN_TO@", &placement.open(size).end.to_string())
            .replace("@BASE@", &BASE_ALIGNMENT.to_string())
            .replace("@CANARY@", &format!("{CANARY:#x}"))
            .replace("@GARBAGE@", &format!("{:#x}", placement.garbage(size))),
        None => String::new(),
    };
    let ending = match fault.kind {
        FaultKind::LostCapacity => part("capacity")
            .replace("@LARGEST@", &bounds.largest.to_string())
            .replace("@NATURAL@", &natural.to_string()),
        FaultKind::UnboundedGrowth => part("growth").to_owned(),
        _ => part("once").to_owned(),
    };
    // The user's own text goes in last, so that nothing in it is taken for a field.
    let fields = [
        ("@NAME@", fault.kind.to_string().replace('-', "_")),
        ("@STEPS@\n", steps),
        ("@WATCHDOG@\n", if fault.kind == FaultKind::Hang { part("watchdog").to_owned() } else { String::new() }),
        ("@REGION@\n", region),
        ("@THREADS@\n", part(if has_threads(events) { "threads" } else { "one thread" }).to_owned()),
        ("@ENDING@\n", ending),
        ("@SET_UP@\n", set_up(call_site)),
    ];
    let outline = with_lines(part("test"), |condition| match condition {
        "service" => fault.kind == FaultKind::RefusedRequest,
        "alignment" => fault.kind == FaultKind::Misaligned,
        "region" => allocator.capabilities.placement.is_some(),
        _ => !call_site.methods.is_empty(),
    });
    Some(fields.into_iter().fold(outline, |text, (field, value)| text.replace(field, &value)))
}
