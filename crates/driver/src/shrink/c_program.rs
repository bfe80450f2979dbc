//! A fault as a C program that needs nothing of ours.

use crate::cell::OrderedCell;
use crate::engine::ordered::{Step, Steps};
use crate::event::{Action, Event, Refusal, SystemCall, count_holds, has_threads};
use crate::fault::{Fault, FaultKind, Rule};
use crate::plan::{Align, Function};

const TEMPLATE: &str = include_str!("reproducer.c.in");
/// A longer program helps no one.
const MOST_OPERATIONS: usize = 2000;

fn statement(Step { seat, slot, action, needs_thread_local, .. }: Step) -> String {
    let align = action.align().bytes() as u64;
    let (call, first, second) = match action {
        Action::Malloc { size, align: Align::NATURAL } => ("MALLOC", size, 0),
        Action::Calloc { size, align: Align::NATURAL } => ("CALLOC", 1, size),
        Action::Malloc { size, .. } | Action::Calloc { size, .. } => ("POSIX_MEMALIGN", size, align),
        Action::CallocArray { count, size } => ("CALLOC", count, size),
        Action::AlignedAlloc { size, .. } => ("ALIGNED_ALLOC", size, align),
        Action::Allocate { function, size, .. } => {
            let names = ["MEMALIGN", "VALLOC", "PVALLOC", "NEW", "NEW_ARRAY", "NEW_NOTHROW", "NEW_ARRAY_NOTHROW"];
            (names[Function::ALL.iter().position(|&known| known == function).unwrap_or(0)], size, align)
        }
        Action::Realloc { size } => ("REALLOC", size, 0),
        Action::ReallocArray { count, size } => ("REALLOCARRAY", count, size),
        Action::Free => ("FREE", 0, 0),
        Action::FreeSized => ("FREE_SIZED", 0, 0),
        Action::Usable => ("USABLE_SIZE", 0, 0),
        Action::Start => return format!("start({seat}, {});", u8::from(needs_thread_local)),
        Action::Exit => return format!("end({seat});"),
        Action::Load => return format!("call({seat}, LOAD, 0, 0, 0);"),
        Action::Destructor(round) => return format!("call({seat}, DESTRUCTOR, 0, {round}, 0);"),
        Action::Refuse(refusal) => return format!("refusal = (struct refusal){};", initialiser(refusal)),
        _ => return "refusal = (struct refusal){0};".to_owned(),
    };
    format!("call({seat}, {call}, {slot}, {first}u, {second}u);")
}

fn initialiser(Refusal { call, nth, onward }: Refusal) -> String {
    format!("{{\"{}\", {nth}, {}}}", call.map_or("any", SystemCall::word), u8::from(onward))
}

/// `None` if the script holds a thread, which takes breakpoints, or is too long.
pub(super) fn write(cell: &OrderedCell, events: &[Event], fault: &Fault) -> Option<String> {
    let is_foreign = |event: &Event| matches!(event.action, Action::Resize { .. } | Action::Hook(_));
    if events.len() > MOST_OPERATIONS || count_holds(events) > 0 || events.iter().any(is_foreign) {
        return None;
    }
    let Steps { steps, seats, slots, .. } = Steps::of(events);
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
    let enforces = |rule| flag(cell.host.concessions.waived.enforces(rule));
    let prefix = library.map_or("", |library| &library.prefix);
    let fields = [
        ("@KIND@", fault.kind.to_string()),
        ("@VARIABLE@", if is_opened { "LIBRARY" } else { "LD_PRELOAD" }.to_owned()),
        ("@PREFIX@", prefix.chars().filter(|letter| letter.is_ascii_alphanumeric() || *letter == '_').collect()),
        ("@BLOCKS@", slots.max(1).to_string()),
        ("@THREADS@", if has_threads(events) || loads { seats } else { 0 }.to_string()),
        ("@LOADS@", flag(loads)),
        ("@ALIGNMENT@", flag(fault.kind == FaultKind::Misaligned)),
        ("@ZEROING@", enforces(Rule::Zeroing)),
        ("@CONTENTS@", enforces(Rule::ReallocContents)),
        ("@SERVICE@", breaks(Rule::Service)),
        ("@ERRNO@", flag(fault.kind == FaultKind::ErrorCode)),
        ("@OVER_READ@", breaks(Rule::OverRead)),
        ("@REFUSAL@", early.map_or("{0}".to_owned(), initialiser)),
        ("@CALLS@\n", calls),
        ("@MAIN@\n", main),
    ];
    Some(fields.into_iter().fold(TEMPLATE.to_owned(), |text, (field, value)| text.replace(field, &value)))
}
