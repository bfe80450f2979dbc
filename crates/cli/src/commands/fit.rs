//! `heapquake fit`

use std::path::Path;

use anyhow::{Result, ensure};
use heapquake_driver::internal::{printable, show_size};

use super::status::Status;
use crate::files::{ensure_can_be_written, write_atomically};
use crate::terminal::{self, note};

/// Peaks that are further apart than this get a warning.
const MOST_MISMATCH: f64 = 1.5;

pub(super) fn fit(trace: &str, output: Option<&Path>) -> Result<Status> {
    if let Some(path) = output {
        let is_the_trace =
            path.canonicalize().is_ok_and(|path| Path::new(trace).canonicalize().is_ok_and(|own| own == path));
        ensure!(!is_the_trace, "{} is the trace itself; give the profile another name", path.display());
        ensure_can_be_written(path)?;
    }
    let fitted = heapquake_driver::internal::fit(trace)?;
    match output {
        Some(path) => write_atomically(path, fitted.text.as_bytes())?,
        None => terminal::print_data(&fitted.text)?,
    }
    fitted.notes.iter().for_each(|remark| note(&format!("note: {}", printable(remark))));
    let (own, recorded) = (show_size(fitted.fitted_peak), show_size(fitted.recorded_peak));
    note(&format!("The profile has {own} live at its peak, and the trace {recorded}."));
    if fitted.mismatch() > MOST_MISMATCH {
        note(
            "warning: these are far apart, so the profile says little about the program's memory; run the trace itself",
        );
    }
    Ok(Status::Passed)
}
