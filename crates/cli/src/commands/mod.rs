//! The commands.

mod check;
mod compare;
mod completions;
mod describe;
mod fit;
mod list;
mod misuse;
mod record;
mod report;
mod run;
mod script;
mod selection;
mod status;
mod step;
mod trial;

use anyhow::Result;
use heapquake_driver::Allocator;
pub(crate) use status::Status;

use crate::arguments::Command;

pub(crate) fn dispatch(command: Command, own: &[Allocator]) -> Result<Status> {
    match command {
        Command::Run(arguments) => run::run(&arguments, own),
        Command::Check(arguments) => check::check(&arguments, own),
        Command::Step(arguments) => step::step(&arguments),
        Command::Report(arguments) => report::report(&arguments),
        Command::Compare(arguments) => compare::compare(&arguments, own),
        Command::Record(arguments) => record::record(&arguments),
        Command::Try(arguments) => trial::try_program(arguments),
        Command::Misuse(arguments) => misuse::misuse(&arguments),
        Command::Describe { trace, json } => describe::describe(&trace, json),
        Command::Fit { trace, output } => fit::fit(&trace, output.as_deref()),
        Command::Script { trace } => script::script(&trace),
        Command::Completions { shell } => completions::completions(shell),
        Command::List => list::list(own),
    }
}
