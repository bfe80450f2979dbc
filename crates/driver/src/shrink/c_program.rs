//! A fault as a C program that needs nothing of ours.

use crate::call::{Function, Parameter, Property, Role, Symbol};
use crate::cell::ordered::OrderedCell;
use crate::engine::ordered::{Step, Steps};
use crate::event::{Action, Event, InjectedFailure, SystemCall, count_preemptions, has_threads};
use crate::fault::{Fault, FaultKind, Rule};

const TEMPLATE: &str = include_str!("reproducer.c.in");
/// A longer program helps no one.
const MOST_OPERATIONS: usize = 2000;

/// The symbols that a program can call: those that work in the default heap.
fn symbols() -> impl Iterator<Item = Symbol> {
    Symbol::all().filter(|symbol| !symbol.takes(Parameter::Heap))
}

/// The name of a symbol's constant in the program, such as `POSIX_MEMALIGN` or `NEW_ARRAY_ALIGNED`.
fn constant(symbol: Symbol) -> String {
    let name = match symbol.family() {
        family if !family.is_operator() => symbol.name().to_owned(),
        family if symbol.function.role() == Role::Free => format!("{}_{family:?}", symbol.function.word()),
        _ if symbol.takes(Parameter::Alignment) => format!("{}_aligned", symbol.function.word()),
        _ => symbol.function.word().to_owned(),
    };
    name.replace("[]", "_array").to_uppercase()
}

/// The symbol's row in the program's own table of functions.
fn row(symbol: Symbol) -> String {
    let letters: String = symbol.parameters().iter().map(|parameter| format!("{parameter:?}").remove(0)).collect();
    let function = symbol.function;
    let flags = [function.has(Property::Zeroes), function.has(Property::RoundsToPages), function != Function::FREE];
    let [zeroes, rounds, is_sized] = flags.map(u8::from);
    let (name, role, family) = (symbol.name(), function.role(), symbol.family());
    let is_sized = is_sized & u8::from(role == Role::Free);
    format!("    {{\"{name}\", \"{letters}\", {role:?}, {}, {zeroes}, {rounds}, {is_sized}}},\n", family as u8)
}

fn statement(Step { thread_slot, slot, action, needs_thread_local, .. }: Step) -> String {
    let (thread_slot, slot) = (thread_slot.0, slot.0);
    match action {
        Action::Call(call) => {
            // C has no aligned calloc, so `posix_memalign` stands in for it.
            let symbol = call.function.symbol(call.form()).unwrap_or(Symbol::POSIX_MEMALIGN);
            format!(
                "call({thread_slot}, {}, {slot}, {}u, {}u, {}u);",
                constant(symbol),
                call.count,
                call.each,
                call.align.bytes()
            )
        }
        Action::Start => format!("start({thread_slot}, {});", u8::from(needs_thread_local)),
        Action::Exit => format!("end({thread_slot});"),
        Action::Load => format!("call({thread_slot}, LOAD, 0, 0, 0, 0);"),
        Action::Destructor(round) => format!("call({thread_slot}, DESTRUCTOR, 0, {round}, 0, 0);"),
        Action::Refuse(refusal) => format!("refusal = (struct refusal){};", initialiser(refusal)),
        _ => "refusal = (struct refusal){0};".to_owned(),
    }
}

fn initialiser(InjectedFailure { call, nth, onward }: InjectedFailure) -> String {
    format!("{{\"{}\", {nth}, {}}}", call.map_or("any", SystemCall::word), u8::from(onward))
}

/// `None` if the script holds a thread, which takes breakpoints, or is too long.
pub(super) fn write(cell: &OrderedCell, events: &[Event], fault: &Fault) -> Option<String> {
    let is_foreign = |event: &Event| {
        matches!(event.action, Action::Hook(_)) || event.action.call().is_some_and(|call| call.role() == Role::Resize)
    };
    if events.len() > MOST_OPERATIONS || count_preemptions(events) > 0 || events.iter().any(is_foreign) {
        return None;
    }
    let Steps { steps, thread_slots, slots, .. } = Steps::of(events);
    let early =
        if let Some(Action::Refuse(refusal)) = events.first().map(|event| event.action) { Some(refusal) } else { None };
    let calls: String =
        steps.into_iter().skip(usize::from(early.is_some())).map(|step| format!("    {}\n", statement(step))).collect();
    let bounds = cell.host.bounds(cell.heap_size).ok()?;
    let main = match fault.kind {
        FaultKind::LostCapacity => format!(
            "    play();\n    if (!FUNCTION(void *, \"malloc\", size_t)({}u)) fail(\"with everything freed, the heap refuses what it serves when new\", 0);\n",
            bounds.largest
        ),
        FaultKind::UnboundedGrowth => "    play_and_watch_memory();\n".to_owned(),
        FaultKind::Hang => "    alarm(5); /* it hangs, and this ends it */\n    play();\n".to_owned(),
        _ => "    play();\n".to_owned(),
    };
    let loads = events.iter().any(|event| event.action == Action::Load);
    let library = cell.host.allocator.library.as_ref();
    let is_opened = loads || library.is_some_and(|library| library.loading == crate::subject::library::Loading::Opened);
    let flag = |is_set: bool| u8::from(is_set).to_string();
    let breaks = |rule| flag(fault.evidence.rule == Some(rule));
    let enforces = |rule| flag(cell.host.suppressions.waived.enforces(rule));
    let prefix = library.map_or("", |library| &library.prefix);
    let fields = [
        ("@KIND@", fault.kind.to_string()),
        ("@VARIABLE@", if is_opened { "LIBRARY" } else { "LD_PRELOAD" }.to_owned()),
        ("@PREFIX@", prefix.chars().filter(|letter| letter.is_ascii_alphanumeric() || *letter == '_').collect()),
        ("@BLOCKS@", slots.max(1).to_string()),
        ("@THREADS@", if has_threads(events) || loads { thread_slots } else { 0 }.to_string()),
        ("@LOADS@", flag(loads)),
        ("@ALIGNMENT@", flag(fault.kind == FaultKind::Misaligned)),
        ("@ZEROING@", enforces(Rule::Zeroing)),
        ("@CONTENTS@", enforces(Rule::ReallocContents)),
        ("@SERVICE@", breaks(Rule::Service)),
        ("@ERRNO@", flag(fault.kind == FaultKind::ErrorCode)),
        ("@OVER_READ@", breaks(Rule::OverRead)),
        ("@REFUSAL@", early.map_or("{0}".to_owned(), initialiser)),
        ("@CONSTANTS@", symbols().map(constant).collect::<Vec<_>>().join(", ")),
        ("@FUNCTIONS@\n", symbols().map(row).collect()),
        ("@CALLS@\n", calls),
        ("@MAIN@\n", main),
    ];
    Some(fields.into_iter().fold(TEMPLATE.to_owned(), |text, (field, value)| text.replace(field, &value)))
}
