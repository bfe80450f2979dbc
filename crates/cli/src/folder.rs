//! The folder that a run or a check leaves.

use std::path::{Path, PathBuf};

use anyhow::Result;
use heapquake_driver::Results;

use crate::files::{new_folder, write_atomically};
use crate::report::Format;

/// Writes the result, its page and its reproducers in a new folder under `parent`, and notes their paths in it.
pub(crate) fn save(parent: &Path, results: &mut Results) -> Result<PathBuf> {
    let folder = new_folder(parent, &results.started)?;
    for (number, fault) in (1..).zip(results.runs.iter_mut().filter_map(|run| run.fault.as_mut())) {
        let Some(shrunk) = &fault.shrunk else { continue };
        // No name of the user's is part of a path.
        let script = folder.join(format!("fault-{number}-{}.script", fault.kind));
        write_atomically(&script, shrunk.script.as_bytes())?;
        if let Some(program) = &shrunk.c_program {
            write_atomically(&script.with_extension("c"), program.as_bytes())?;
        }
        fault.reproducer = Some(script.to_string_lossy().into_owned());
    }
    write_atomically(&folder.join("result.json"), results.to_json().as_bytes())?;
    write_atomically(&folder.join("report.html"), Format::Html.render(results)?.as_bytes())?;
    Ok(folder)
}
