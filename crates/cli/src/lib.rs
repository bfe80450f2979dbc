//! The `heapquake` command line, as a library.

// Each module uses only those on the lines above it:
//
//   simulation           for tests alone: rounds whose truth is known
//   files, ranking       writing safely; who leads
//   jobs                 this program, started anew for one pass
//   launch               other programs under an allocator, and their processes
//   recorder, misuse     a program under the shim (../shim), and its trace; mistakes made on purpose
//   words                figures and verdicts as text
//   regression           what changed between two results or two allocators
//   trial                a real program under each allocator, with the probe (../probe)
//   report               results in other forms
//   terminal, folder     tables and progress; what a command leaves on disk
//   collection           many saved results, read at once
//   arguments            what was typed
//   commands             one file for each command

mod arguments;
mod collection;
mod commands;
mod files;
mod folder;
mod jobs;
mod launch;
mod misuse;
mod ranking;
mod recorder;
mod regression;
mod report;
#[cfg(test)]
mod simulation;
mod terminal;
mod trial;
mod words;

use std::process::ExitCode;

use clap::Parser;
pub use heapquake_driver::Allocator;

/// Runs the whole command line, with `own` among the allocators.
///
/// They can be named with `-a`, are part of the default comparison, and are what `check` checks
/// by default. Give the program a global allocator other than `malloc`: only then can it preload a library.
///
/// ```no_run
/// fn main() -> std::process::ExitCode {
///     heapquake::main_with([heapquake::Allocator::global("mine", &std::alloc::System)])
/// }
/// ```
pub fn main_with<'a>(own: impl IntoIterator<Item = Allocator<'a>>) -> ExitCode {
    misuse::commit_if_asked();
    jobs::offer();
    let own: Vec<Allocator> = own.into_iter().collect();
    match commands::dispatch(arguments::Arguments::parse().command, &own) {
        Ok(status) => ExitCode::from(status.code()),
        Err(error) => {
            terminal::note(&format!("error: {error:#}"));
            ExitCode::from(commands::Status::Unusable.code())
        }
    }
}
