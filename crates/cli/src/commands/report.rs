//! `heapquake report`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use heapquake_driver::Results;

use super::Status;
use crate::arguments::ReportArguments;
use crate::files::write_atomically;
use crate::folder::{results_at, trial_at};
use crate::report::{Format, hgrm_files, trial};
use crate::terminal::{note, print_data};
use crate::trial::Trial;

enum Reported {
    Cells(Results),
    Trial(Trial),
}

impl Reported {
    fn load(paths: &[PathBuf]) -> Result<Self> {
        let mut parts = Vec::new();
        let mut trials = Vec::new();
        for path in paths.iter().flat_map(|path| results_at(path)) {
            match trial_at(&path)? {
                Some(trial) => trials.push(trial),
                None => parts.push(Results::load(path)?),
            }
        }
        let left_out = trials.len().saturating_sub(usize::from(parts.is_empty()));
        if left_out > 0 {
            note(&format!(
                "note: results of `try` are not merged, so {left_out} of them are left out; name one by itself"
            ));
        }
        if parts.iter().any(|part| part.machine != parts[0].machine) {
            note("warning: these results come from different machines, so their figures may not be comparable");
        }
        let cells = parts.into_iter().reduce(Results::merge).map(Self::Cells);
        cells.or(trials.pop().map(Self::Trial)).context("no result was named")
    }

    fn render(&self, format: Format) -> Result<String> {
        match self {
            Self::Cells(results) => format.render(results),
            Self::Trial(trial) => trial::render(format, trial),
        }
    }
}

pub(super) fn report(arguments: &ReportArguments) -> Result<Status> {
    let reported = Reported::load(&arguments.results)?;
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
