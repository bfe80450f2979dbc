//! `heapquake run`

use anyhow::Result;
use heapquake_driver::{Allocator, Comparison};

use super::Status;
use super::selection::{configured, set, status};
use crate::arguments::RunArguments;
use crate::{files, terminal};

pub(super) fn run(arguments: &RunArguments, own: &[Allocator]) -> Result<Status> {
    let selection = &arguments.selection;
    let allocators = selection.allocators(own, true)?;
    let mut comparison = configured!(allocators.into_iter().fold(Comparison::new(), Comparison::allocator), selection);
    set!(comparison: duration = arguments.duration, repeats = arguments.repeat, budget = arguments.budget);
    files::ensure_writable(&selection.out)?;

    let results = comparison.run_with_progress(terminal::progress::display())?;
    // Saved before it is shown, and shown even if it cannot be saved, so that nothing is lost.
    let saved = files::new_folder(&selection.out, &results.started).and_then(|folder| {
        files::write_atomically(&folder.join("result.json"), results.to_json().as_bytes())?;
        Ok(folder)
    });
    selection.show(&results, terminal::comparison::comparison)?;
    terminal::note(&format!("Saved {}", saved?.join("result.json").display()));
    status(&results)
}
