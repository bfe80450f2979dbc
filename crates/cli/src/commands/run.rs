//! `heapquake run`

use anyhow::Result;
use heapquake_driver::internal::default_allocators;
use heapquake_driver::{Allocator, Comparison};

use super::Status;
use super::selection::{configured, set, status};
use crate::arguments::RunArguments;
use crate::{files, terminal};

pub(super) fn run(arguments: &RunArguments, own: &[Allocator]) -> Result<Status> {
    let selection = &arguments.selection;
    let allocators = selection
        .allocators(own, if arguments.processes.is_some() { vec!["shared-memory"] } else { default_allocators() })?;
    let mut comparison = configured!(
        allocators.into_iter().fold(Comparison::new(), Comparison::allocator),
        selection,
        &selection.workloads
    );
    set!(comparison: duration = arguments.duration, repeats = arguments.repeat, budget = arguments.budget, rate = arguments.rate,
        processes = arguments.processes, kill_every = arguments.kill_every);
    let comparison = comparison.all_workloads(arguments.all);
    files::ensure_writable(&selection.out)?;

    let mut results = comparison.run_with_progress(terminal::progress::display())?;
    selection.deliver(&mut results, terminal::comparison::comparison)?;
    status(&results)
}
