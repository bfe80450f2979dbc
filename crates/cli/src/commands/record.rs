//! `heapquake record`

use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use anyhow::{Context, Result, bail};
use heapquake_driver::internal::shell_word;

use super::Status;
use crate::arguments::RecordArguments;
use crate::files::Draft;
use crate::recorder::{Recording, record as run_recorded};
use crate::terminal::note;
use crate::words::plural;

pub(super) fn record(arguments: &RecordArguments) -> Result<Status> {
    let (program, rest) = arguments.command.split_first().context("there is no command to record")?;
    let mut command = Command::new(program);
    command.args(rest);
    // An earlier trace of that name stays until there is a new one.
    let draft = Draft::beside(&arguments.output)?;
    let Recording { status, recorded, loaded, replacements, children } = run_recorded(command, draft.file())?;
    let program = program.display();
    if !loaded {
        bail!(
            "nothing was recorded: {program}, or what it became by `exec`, is statically linked, setuid or \
             started without LD_PRELOAD, so the recorder cannot be loaded into it"
        );
    }
    draft.keep()?;

    let path = shell_word(&arguments.output.to_string_lossy());
    let counts = format!(
        "{} on {}",
        plural(recorded.operations as usize, "operation"),
        plural(recorded.threads as usize, "thread")
    );
    note(&format!("Recorded {counts}. To replay them: heapquake run {path}"));
    let remarks = [
        (recorded.operations == 0)
            .then(|| format!("{program} never called malloc, or has its own linked in statically")),
        (replacements > 0).then(|| format!("{program} replaced itself with `exec`; the trace is of the last program")),
        (children > 0)
            .then(|| format!("its child programs ({children}) are not in the trace; to record one, name it directly")),
    ];
    remarks.into_iter().flatten().chain(recorded.notes).for_each(|remark| note(&format!("note: {remark}")));
    // As a shell reports a death by a signal.
    Ok(Status::Of(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8))
}
