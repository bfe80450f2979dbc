//! `heapquake try`

use anyhow::Result;
use heapquake_driver::Verdict;
use signal_hook::consts::SIGQUIT;

use super::selection::catch_interrupt;
use super::status::Status;
use crate::arguments::TryArguments;
use crate::trial::{self, Program, Settings};
use crate::{files, folder, launch, terminal};

pub(super) fn try_program(arguments: TryArguments) -> Result<Status> {
    let mut notes = Vec::new();
    let allocators = launch::candidates(&arguments.allocators, &mut notes)?;
    files::ensure_writable(&arguments.out)?;
    let interrupt = catch_interrupt()?;
    signal_hook::flag::register(SIGQUIT, interrupt.clone())?;
    let TryArguments { command, prepare, client, ready, .. } = arguments;
    let settings = Settings {
        program: Program { command, prepare, client, ready },
        duration: arguments.duration,
        rounds: arguments.rounds,
        timeout: arguments.timeout,
        idle: arguments.idle,
        metrics: arguments.metrics,
        goal: arguments.goal,
        accepts_failure: arguments.ignore_failure,
        compares_output: !arguments.ignore_output,
        interrupt,
    };
    let trial = trial::run(&settings, allocators, notes, &mut terminal::progress::bar())?;

    let saved = folder::save_trial(&arguments.out, &trial);
    if arguments.json {
        terminal::print_data(&trial.to_json()?)?;
    } else {
        terminal::print(&terminal::trial::trial(&trial))?;
    }
    terminal::note(&format!("Saved in {}", saved?.display()));
    Ok(if trial.interrupted {
        Status::Interrupted
    } else if trial.runs.iter().any(|run| run.verdict == Verdict::Fail) {
        Status::Found
    } else {
        Status::Passed
    })
}
