//! `heapquake run`

use anyhow::Result;
use heapquake_driver::internal::{default_allocators, preloadable_allocators, recording};
use heapquake_driver::{Allocator, Comparison, Workload};

use super::selection::{Commit, configured, set, status};
use super::status::Status;
use crate::arguments::RunArguments;
use crate::words::allocators_share;
use crate::{files, terminal};

/// What the figures of a replay mean for the program that was recorded.
fn note_on_the_program(workload: &Workload) -> Option<String> {
    let share = match recording(workload)?.times {
        Some(times) => allocators_share(times).unwrap_or_else(|| {
            "The program was too short to tell what share of its time the allocator took.".to_owned()
        }),
        None => "The trace does not say what share of the program's time the allocator took.".to_owned(),
    };
    Some(format!("{}: {share} To time the program itself: heapquake try -- COMMAND", workload.name()))
}

pub(super) fn run(arguments: &RunArguments, own: &[Allocator]) -> Result<Status> {
    let selection = &arguments.selection;
    let workloads = selection.workloads.iter().map(|name| Workload::load(name)).collect::<Result<Vec<_>, _>>()?;
    let notes: Vec<String> = workloads.iter().filter_map(note_on_the_program).collect();
    let defaults = if arguments.processes.is_some() {
        vec!["shared-memory"]
    } else if !workloads.is_empty() && workloads.iter().all(|workload| recording(workload).is_some()) {
        preloadable_allocators()
    } else {
        [default_allocators(), preloadable_allocators()].concat()
    };
    let allocators = selection.allocators(own, defaults)?;
    let mut comparison =
        configured!(allocators.into_iter().fold(Comparison::new(), Comparison::allocator), selection, workloads);
    set!(comparison: duration = arguments.duration, repeats = arguments.repeat, budget = arguments.budget, rate = arguments.rate,
        processes = arguments.processes, kill_every = arguments.kill_every, soak = arguments.soak);
    for (key, values) in &arguments.settings {
        comparison = comparison.set(key, values);
    }
    let comparison = comparison.all_workloads(arguments.all);
    files::ensure_writable(&selection.out)?;

    let commit = Commit::checked_out();
    let mut results = comparison.run_with_progress(terminal::progress::display())?;
    results.notes.extend(notes);
    selection.deliver(&mut results, commit, terminal::comparison::comparison)?;
    status(&results)
}
