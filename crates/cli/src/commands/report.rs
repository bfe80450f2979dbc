//! `heapquake report`

use std::path::Path;

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
use heapquake_driver::Results;

use super::Status;
use crate::arguments::ReportArguments;
use crate::files::write_atomically;
use crate::folder::results_at;
use crate::report::{Format, hgrm_files};
use crate::terminal::{note, print_data};

pub(super) fn report(arguments: &ReportArguments) -> Result<Status> {
    let paths = arguments.results.iter().flat_map(|path| results_at(path));
    let parts = paths.map(Results::load).collect::<Result<Vec<_>, _>>()?;
    if parts.iter().any(|part| part.machine != parts[0].machine) {
        note("warning: these results come from different machines, so their figures may not be comparable");
    }
    let results = parts.into_iter().reduce(Results::merge).context("no result was named")?;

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
    match arguments.output.as_deref().filter(|&path| path != Path::new("-")) {
        None => print_data(&format.render(&results)?)?,
        Some(folder) if format == Format::Hgrm && (folder.is_dir() || !(fits(folder, format) || folder.exists())) => {
            hgrm_files(&results)?
                .iter()
                .try_for_each(|(name, table)| write_atomically(&folder.join(name), table.as_bytes()))?;
        }
        Some(path) => {
            let path =
                if is_folder(path) { path.join("report").with_extension(format.extension()) } else { path.to_owned() };
            write_atomically(&path, format.render(&results)?.as_bytes())?;
        }
    }
    Ok(Status::Passed)
}

fn is_folder(path: &Path) -> bool {
    path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/")
}
