//! The commands.

mod check;
mod compare;
mod list;
mod report;
mod run;
mod selection;
mod step;

use anyhow::Result;
use heapquake_driver::Allocator;

use crate::arguments::Command;

/// The exit status.
#[derive(Clone, Copy)]
pub(crate) enum Status {
    Passed = 0,
    Found = 1,
    Unusable = 2,
    Interrupted = 130,
}

pub(crate) fn dispatch(command: Command, own: &[Allocator]) -> Result<Status> {
    match command {
        Command::Run(arguments) => run::run(&arguments, own),
        Command::Check(arguments) => check::check(&arguments, own),
        Command::Step(arguments) => step::step(&arguments),
        Command::Report(arguments) => report::report(&arguments),
        Command::Compare(arguments) => compare::compare(&arguments),
        Command::List => list::list(own),
    }
}
