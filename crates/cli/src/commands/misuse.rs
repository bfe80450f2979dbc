//! `heapquake misuse`

use anyhow::Result;

use super::status::Status;
use crate::arguments::MisuseArguments;
use crate::misuse::attempt_all;
use crate::{launch, terminal};

pub(super) fn misuse(arguments: &MisuseArguments) -> Result<Status> {
    let mut notes = Vec::new();
    let allocators = launch::candidates(&arguments.allocators, &mut notes)?;
    let attempts = attempt_all(&allocators, &mut terminal::progress::bar())?;
    if arguments.json {
        terminal::print_data(&format!("{}\n", serde_json::json!({ "runs": attempts })))?;
    } else {
        terminal::print(&terminal::misuse::misuse(&attempts))?;
    }
    for note in &notes {
        terminal::note(&format!("note: {note}"));
    }
    Ok(Status::Passed)
}
