//! `heapquake compare`

use anyhow::{Result, ensure};
use heapquake_driver::{Results, Verdict};

use super::Status;
use crate::arguments::CompareArguments;
use crate::{regression, terminal};

pub(super) fn compare(arguments: &CompareArguments) -> Result<Status> {
    let (base, new) = (Results::load(&arguments.base)?, Results::load(&arguments.new)?);
    ensure!(
        base.runs.iter().any(|run| run.verdict != Verdict::Skipped),
        "{} has no cell to compare with",
        arguments.base.display()
    );
    let changes = regression::compare(&base, &new, arguments.threshold);
    if arguments.json {
        terminal::print_data(&(serde_json::to_string(&changes)? + "\n"))?;
    } else {
        terminal::print(&terminal::changes::changes(&changes))?;
    }
    Ok(if changes.cells.iter().any(|cell| cell.regressed) { Status::Found } else { Status::Passed })
}
