//! `heapquake script`

use std::io::{BufWriter, Write};

use anyhow::Result;
use heapquake_driver::internal::script_lines;

use super::status::Status;
use crate::terminal::{note, unless_closed};

pub(super) fn script(trace: &str) -> Result<Status> {
    let (mut out, mut written) = (BufWriter::new(std::io::stdout().lock()), Ok(()));
    let notes = script_lines(trace, |line| {
        written = writeln!(out, "{line}");
        written.is_ok()
    })?;
    unless_closed(written.and_then(|()| out.flush()))?;
    notes.iter().for_each(|remark| note(&format!("note: {remark}")));
    Ok(Status::Passed)
}
