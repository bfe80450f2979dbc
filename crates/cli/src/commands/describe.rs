//! `heapquake describe`

use anyhow::Result;
use heapquake_driver::internal::printable;

use super::status::Status;
use crate::terminal::{self, note};

pub(super) fn describe(trace: &str, as_json: bool) -> Result<Status> {
    let description = heapquake_driver::internal::describe(trace)?;
    if as_json {
        terminal::print_data(&(serde_json::to_string(&description)? + "\n"))?;
    } else {
        terminal::print(&terminal::description::description(&description))?;
    }
    for remark in &description.notes {
        note(&format!("note: {}", printable(remark)));
    }
    Ok(Status::Passed)
}
