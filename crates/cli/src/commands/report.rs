//! `heapquake report`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use heapquake_driver::Results;
use heapquake_driver::internal::merge_all;

use super::status::Status;
use crate::arguments::ReportArguments;
use crate::collection::Collection;
use crate::files::write_atomically;
use crate::regression::History;
use crate::report::{Format, hgrm_files, history, trial};
use crate::terminal::{note, print_data};
use crate::trial::Trial;

enum Reported {
    Cells(Results),
    /// In order of time.
    History(Vec<Results>),
    Trial(Trial),
}

fn note_trials_left_out(count: usize) {
    if count > 0 {
        note(&format!("note: results of `try` are not merged, so {count} of them are left out; name one by itself"));
    }
}

impl Reported {
    fn load(paths: &[PathBuf], format: Format) -> Result<Self> {
        // What people read has each cell once. What programs read has every measurement.
        let is_for_people = matches!(format, Format::Html | Format::Md | Format::Svg);
        let mut collection = if is_for_people { Collection::in_outline(paths)? } else { Collection::whole(paths)? };
        let parts = &collection.results;
        note_trials_left_out(collection.trials.len().saturating_sub(usize::from(parts.is_empty())));
        if parts.iter().any(|part| part.machine != parts[0].machine) {
            note("warning: these results come from different machines, so their figures may not be comparable");
        }
        if is_for_people && !parts.is_empty() {
            return collection.newest().map(Self::Cells);
        }
        let cells = merge_all(collection.results).map(Self::Cells);
        cells.or(collection.trials.pop().map(Self::Trial)).context("no result was named")
    }

    fn load_history(paths: &[PathBuf]) -> Result<Self> {
        let Collection { mut results, trials, .. } = Collection::in_outline(paths)?;
        ensure!(!results.is_empty(), "a history follows results of `run` and `check`, and these are all of `try`");
        note_trials_left_out(trials.len());
        results.sort_by(|one, other| one.started.cmp(&other.started));
        Ok(Self::History(results))
    }

    fn render(&self, format: Format) -> Result<String> {
        match self {
            Self::Cells(results) => format.render(results),
            Self::History(results) => history::render(format, &History::new(results)),
            Self::Trial(trial) => trial::render(format, trial),
        }
    }
}

pub(super) fn report(arguments: &ReportArguments) -> Result<Status> {
    let fits = |path: &Path, format: Format| {
        path.extension().is_some_and(|found| found.eq_ignore_ascii_case(format.extension()))
    };
    let implied = || {
        Format::value_variants()
            .iter()
            .copied()
            .find(|&format| arguments.output.as_deref().is_some_and(|path| fits(path, format)))
    };
    let format = match (arguments.format.or_else(implied), &arguments.output) {
        (None, Some(path)) if !is_folder(path) && path.extension().is_some_and(|found| found != "htm") => {
            bail!("the ending of {} names no format; choose one with --format", path.display())
        }
        (format, _) => format.unwrap_or(Format::Html),
    };
    let reported = match arguments.history {
        true => Reported::load_history(&arguments.results)?,
        false => Reported::load(&arguments.results, format)?,
    };
    match (arguments.output.as_deref().filter(|&path| path != Path::new("-")), &reported) {
        (None, _) => print_data(&reported.render(format)?)?,
        (Some(folder), Reported::Cells(results))
            if format == Format::Hgrm && (folder.is_dir() || !(fits(folder, format) || folder.exists())) =>
        {
            for (name, table) in hgrm_files(results)? {
                write_atomically(&folder.join(name), table.as_bytes())?;
            }
        }
        (Some(path), _) => {
            let path =
                if is_folder(path) { path.join("report").with_extension(format.extension()) } else { path.to_owned() };
            write_atomically(&path, reported.render(format)?.as_bytes())?;
        }
    }
    Ok(Status::Passed)
}

fn is_folder(path: &Path) -> bool {
    path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/")
}
