//! `heapquake record`

use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};
use heapquake_driver::internal::{shell_word, show_size};

use super::status::Status;
use crate::arguments::RecordArguments;
use crate::files::Draft;
use crate::launch::linked::{allocator_inside, own_interface_used_by};
use crate::recorder::{self, Child, Following, PassedOver, Recording, Trace};
use crate::terminal::note;
use crate::words::{allocators_share, plural};

/// Only so many of the children's traces get a line each.
const MOST_LISTED: usize = 12;

fn counts(trace: &Trace) -> String {
    let (operations, threads) = (trace.recorded.operations as usize, trace.recorded.threads as usize);
    format!("{} on {}", plural(operations, "operation"), plural(threads, "thread"))
}

/// Why a trace is not whole, if it is not.
fn cut_short(trace: &Trace, path: &Path) -> Option<String> {
    let cause = trace.recorded.failure.as_ref()?;
    Some(format!("cannot write all of {}: {cause}. It holds the calls until then, and can be used", path.display()))
}

/// Why the trace has plainly missed some of the program's allocations, if it has. `typed` is the command's first word.
fn missed_calls(trace: &Trace, typed: &Path) -> Option<String> {
    // Stacks, static data and an allocator's own overhead can explain this much.
    const SLACK_BYTES: u64 = 16 << 20;
    let program = trace.program.as_deref().unwrap_or(typed);
    let (held, requested) = (trace.peak_anonymous_bytes, trace.requested_bytes);
    if let Some(allocator) = allocator_inside(program) {
        Some(format!("it has {allocator} linked in, whose calls are missing from the trace"))
    } else if let Some(function) = own_interface_used_by(program) {
        Some(format!("it uses {function}, and such calls are missing from the trace"))
    } else if held > requested.saturating_mul(3).saturating_add(SLACK_BYTES) {
        Some(format!(
            "it held {} of memory, and all the recorded calls ask for {}. The rest is missing from the trace: it came \
             from an allocator or a pool of the program's own, from mmap, or from static data",
            show_size(held),
            show_size(requested)
        ))
    } else {
        None
    }
}

fn remarks_on(passed_over: &PassedOver, was_asked: bool) -> Vec<String> {
    let advice = if was_asked {
        "the recorder cannot get into them, as into a static program"
    } else {
        "add --children to record them"
    };
    let names: Vec<&str> = passed_over.programs.keys().map(String::as_str).collect();
    let count: usize = passed_over.programs.values().sum();
    let more = if passed_over.is_partial { " or more" } else { "" };
    let mut remarks = Vec::new();
    if count > 0 {
        remarks
            .push(format!("its child programs ({count}{more}) are not in the trace: {}; {advice}", names.join(", ")));
    }
    if passed_over.forks > 0 {
        remarks.push(format!("its forked copies ({}{more}) are not in the trace; {advice}", passed_over.forks));
    }
    remarks
}

/// Lists the children's traces, the longest first, and returns what went wrong with them.
fn list_traces(children: &[Child]) -> Vec<String> {
    let mut traces = Vec::new();
    let mut failures = Vec::new();
    for Child { name, path, trace } in children {
        match trace {
            Ok(trace) => traces.push((name, path, trace)),
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    failures.extend(traces.iter().filter_map(|(_, path, trace)| cut_short(trace, path)));
    traces.sort_by_key(|(.., trace)| std::cmp::Reverse(trace.recorded.operations));
    for (name, path, trace) in traces.iter().take(MOST_LISTED) {
        note(&format!("Its child {name} made {}: {}", counts(trace), shell_word(&path.to_string_lossy())));
    }
    if traces.len() > MOST_LISTED {
        note(&format!("{} lie beside them.", plural(traces.len() - MOST_LISTED, "shorter trace")));
    }
    failures
}

pub(super) fn record(arguments: &RecordArguments) -> Result<Status> {
    let (program, rest) = arguments.command.split_first().context("there is no command to record")?;
    let mut command = Command::new(program);
    command.args(rest);
    let typed = Path::new(program);
    let program = program.display();
    // An earlier trace of that name stays until there is a new one.
    let draft = Draft::beside(&arguments.output)?;
    let on_waiting =
        || note(&format!("{program} has ended, and some of its children go on. Ctrl-C stops recording them."));
    let following = arguments.children.then(|| Following { first_path: &arguments.output, on_waiting: &on_waiting });
    let Recording { status, trace, children, passed_over } = recorder::record(command, draft.file(), following)?;
    if !trace.loaded {
        list_traces(&children);
        bail!(
            "nothing was recorded: {program}, or what it became by `exec`, is statically linked, setuid or \
             started without LD_PRELOAD, so the recorder cannot be loaded into it"
        );
    }
    draft.keep()?;

    let mut failures: Vec<String> = cut_short(&trace, &arguments.output).into_iter().collect();
    if failures.is_empty() {
        let path = shell_word(&arguments.output.to_string_lossy());
        note(&format!("Recorded {}. To replay them: heapquake run {path}", counts(&trace)));
    }
    failures.extend(list_traces(&children));
    if let Some(share) = trace.times.and_then(allocators_share) {
        note(&share);
    }
    if trace.recorded.operations == 0 {
        note(&format!("note: {program} never called malloc, or has its own linked in statically"));
    }
    if let Some(cause) = missed_calls(&trace, typed) {
        note(&format!("warning: {program} allocates where the recorder cannot see: {cause}"));
    }
    if trace.replacements > 0 {
        note(&format!("note: {program} replaced itself with `exec`; the trace is of the last program"));
    }
    for remark in remarks_on(&passed_over, arguments.children).iter().chain(&trace.recorded.notes) {
        note(&format!("note: {remark}"));
    }
    if let Some(first) = failures.first() {
        let others = if failures.len() > 1 { format!(" (and {} more)", failures.len() - 1) } else { String::new() };
        bail!("{first}{others}");
    }
    // A shell reports a death by a signal in the same way.
    Ok(Status::Of(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8))
}
