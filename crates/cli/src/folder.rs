//! The folder that a run, a check or a trial leaves.

use std::path::{Path, PathBuf};

use anyhow::Result;
use heapquake_driver::Results;

use crate::files::{new_folder, write_atomically};
use crate::report::{self, Format};
use crate::trial::Trial;

const RESULT: &str = "result.json";

/// Writes the result, its page, its reproducers and the log of a soak in a new folder under `parent`, and notes their paths in it.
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
    write_atomically(&folder.join(RESULT), results.to_json().as_bytes())?;
    write_atomically(&folder.join("report.html"), Format::Html.render(results)?.as_bytes())?;
    if results.runs.iter().any(|run| !run.intervals.is_empty()) {
        write_atomically(&folder.join("report.hlog"), Format::Hlog.render(results)?.as_bytes())?;
    }
    Ok(folder)
}

pub(crate) fn save_trial(parent: &Path, trial: &Trial) -> Result<PathBuf> {
    let folder = new_folder(parent, &trial.started)?;
    write_atomically(&folder.join(RESULT), trial.to_json()?.as_bytes())?;
    write_atomically(&folder.join("report.html"), report::trial::render(Format::Html, trial)?.as_bytes())?;
    Ok(folder)
}

/// Returns `None` if the file, or the result in the folder, is not of `try`.
pub(crate) fn trial_at(path: &Path) -> Result<Option<Trial>> {
    Trial::load(&if path.is_dir() { path.join(RESULT) } else { path.to_owned() })
}

/// The folders that were saved under `path`, oldest first, or else the JSON files in it; or `path`, if it is no such parent.
pub(crate) fn results_at(path: &Path) -> Vec<PathBuf> {
    let entries = path.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let (mut saved, others): (Vec<_>, Vec<_>) = entries.partition(|folder| folder.join(RESULT).is_file());
    if saved.is_empty() {
        saved.extend(others.into_iter().filter(|file| file.extension().is_some_and(|found| found == "json")));
    }
    saved.sort();
    if saved.is_empty() || path.join(RESULT).exists() { vec![path.to_owned()] } else { saved }
}
