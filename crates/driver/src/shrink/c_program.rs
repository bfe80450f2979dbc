//! A single-threaded fault as a C program that needs nothing of ours.

use std::ops::ControlFlow;

use crate::cell::Cell;
use crate::event::{Action, Event};
use crate::fault::FaultKind;
use crate::plan::Lane;
use crate::workload::linear::linearise;
use crate::workload::profile::Length;
use crate::workload::sequence::Sequence;

const TEMPLATE: &str = include_str!("reproducer.c.in");
/// A longer program helps no one.
const MOST_OPERATIONS: usize = 2000;

fn statement(Event { name, action, .. }: Event) -> String {
    let align = action.align().bytes();
    match action {
        Action::Malloc { size, .. } if align == 0 => format!("got({name}, malloc({size}u), {size}u, 0, 0);"),
        Action::Calloc { size, .. } if align == 0 => format!("got({name}, calloc(1, {size}u), {size}u, 0, 1);"),
        Action::Malloc { size, .. } | Action::Calloc { size, .. } => {
            format!("got({name}, aligned({align}, {size}u), {size}u, {align}, 0);")
        }
        Action::AlignedAlloc { size, .. } => {
            format!("got({name}, aligned_alloc({align}, {size}u), {size}u, {align}, 0);")
        }
        Action::CallocArray { count, size } => {
            format!("got({name}, calloc({count}u, {size}u), {}u, 0, 1);", count.saturating_mul(size))
        }
        Action::Realloc { size } => format!("resize({name}, {size}u);"),
        Action::Usable => format!("widen({name});"),
        _ => format!("release({name});"),
    }
}

pub(super) fn write(cell: &Cell, events: &[Event], kind: FaultKind) -> Option<String> {
    if events.len() > MOST_OPERATIONS {
        return None;
    }
    // A whole round of the plan also has the frees that the driver adds at the end.
    let plan = Sequence::of_script(&events.to_vec().into()).ok()?.plan(1, Some(Length::Ops(1)));
    let mut calls = String::new();
    _ = linearise::<()>(&plan, Lane::round_len, |event| {
        calls += &format!("    {}\n", statement(event));
        ControlFlow::Continue(())
    });
    let main = match (kind, cell.bounds) {
        (FaultKind::LostCapacity, Some(bounds)) => format!(
            "    play();\n    if (!malloc({}u)) fail(\"with everything freed, the heap refuses what it serves when new\", 0);\n",
            bounds.largest
        ),
        (FaultKind::UnboundedGrowth, _) => "    struct rusage usage;\n    for (long round = 0; round < 100000000; round++) {\n        \
             play();\n        if (round % 64 == 0 && !getrusage(RUSAGE_SELF, &usage) && usage.ru_maxrss > 128 * 1024)\n            \
             fail(\"memory grew past 128 MiB, though every block was freed\", 0);\n    }\n"
            .to_owned(),
        (FaultKind::Hang, _) => "    alarm(5); /* it hangs, and this ends it */\n    play();\n".to_owned(),
        _ => "    play();\n".to_owned(),
    };
    let blocks = events.iter().filter(|event| event.action.allocates()).count().to_string();
    let fields = [("@KIND@", kind.to_string()), ("@BLOCKS@", blocks), ("@CALLS@\n", calls), ("@MAIN@\n", main)];
    Some(fields.into_iter().fold(TEMPLATE.to_owned(), |text, (field, value)| text.replace(field, &value)))
}
