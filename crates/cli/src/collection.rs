//! Reading many saved results at once.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use heapquake_driver::internal::{load_outline, merge_all};
use heapquake_driver::{InputError, Results, Run, Verdict};
use rayon::prelude::*;

use crate::folder::{results_at, trial_at};
use crate::trial::Trial;
use crate::words::{self, cell_key, plural};

/// The results at some paths, in the order in which they were named.
pub(crate) struct Collection {
    pub(crate) results: Vec<Results>,
    /// Where each of `results` can be read whole, if it has not been yet.
    unread: Vec<Option<PathBuf>>,
    pub(crate) trials: Vec<Trial>,
}

enum Saved {
    Cells(Results),
    Trial(Trial),
}

fn is_measured(results: &Results) -> bool {
    results.harness.is_some() || results.runs.iter().any(|run| run.ops_per_second.is_some())
}

impl Collection {
    /// Reads everything.
    pub(crate) fn whole(paths: &[PathBuf]) -> Result<Self> {
        let collection = Self::load(paths, |path| Results::load(path))?;
        Ok(Self { unread: vec![None; collection.results.len()], ..collection })
    }

    /// Reads only the verdicts and the main figures.
    pub(crate) fn in_outline(paths: &[PathBuf]) -> Result<Self> {
        Self::load(paths, load_outline)
    }

    fn load(paths: &[PathBuf], read: fn(&Path) -> Result<Results, InputError>) -> Result<Self> {
        let paths: Vec<PathBuf> = paths.iter().flat_map(|path| results_at(path)).collect();
        let load = |path: &PathBuf| match read(path) {
            Ok(results) => Ok(Saved::Cells(results)),
            Err(error) => trial_at(path)?.map(Saved::Trial).ok_or(error.into()),
        };
        let loaded: Vec<Result<Saved>> = paths.par_iter().map(load).collect();
        let mut collection = Self { results: Vec::new(), unread: Vec::new(), trials: Vec::new() };
        for (path, saved) in paths.into_iter().zip(loaded) {
            match saved? {
                Saved::Trial(trial) => collection.trials.push(trial),
                Saved::Cells(results) => {
                    collection.results.push(results);
                    // A pipe was read whole, since it cannot be read again.
                    collection.unread.push((path.is_file() || path.is_dir()).then_some(path));
                }
            }
        }
        Ok(collection)
    }

    /// One result, in which each cell has its newest measurement. Checks are all merged.
    pub(crate) fn newest(self) -> Result<Results> {
        let Choice { kept, warnings, superseded } = Choice::among(&self.results);
        let read = |(index, (outline, path)): (usize, (Results, Option<PathBuf>))| {
            let mut results = path.map_or(Ok(outline), Results::load)?;
            if is_measured(&results) {
                let mut places = 0..;
                results.runs.retain_mut(|run| {
                    let place = (index, places.next().unwrap_or_default());
                    run.warnings.extend(warnings.get(&place).cloned());
                    kept[index].contains(&place.1)
                });
            }
            Ok(results)
        };
        let parts = self.results.into_iter().zip(self.unread).enumerate();
        let needed: Vec<_> = parts
            .filter(|(index, (one, _))| !is_measured(one) || one.runs.is_empty() || !kept[*index].is_empty())
            .collect();
        let parts = needed.into_par_iter().map(read).collect::<Result<Vec<Results>>>()?;
        let (measured, checks): (Vec<Results>, Vec<Results>) = parts.into_iter().partition(is_measured);

        let mut merged = match (merge_all(measured), merge_all(checks)) {
            (Some(measured), Some(checks)) => with_checks(measured, checks),
            (measured, checks) => measured.or(checks).context("no result was named")?,
        };
        if superseded > 0 {
            merged.notes.push(format!(
                "Each cell has its newest figures, in place of {}. `heapquake report --history` follows them all.",
                plural(superseded, "earlier measurement")
            ));
        }
        Ok(merged)
    }
}

/// A measured cell was verified too, so a check of the same cell adds only its faults.
fn with_checks(measured: Results, mut checks: Results) -> Results {
    let mut checked = std::mem::take(&mut checks.runs);
    checked.retain(|run| run.fault.is_some() || measured.runs.iter().all(|other| cell_key(other) != cell_key(run)));
    let mut merged = measured.merge(checks);
    merged.runs.extend(checked);
    merged
}

/// Which measurement of each cell is shown. A place is the index of a result, and that of a cell in it.
struct Choice {
    /// For each result, the cells that are shown.
    kept: Vec<Vec<usize>>,
    /// For a cell that is shown and passed, what there is to say of the earlier ones that failed.
    warnings: HashMap<(usize, usize), String>,
    superseded: usize,
}

impl Choice {
    fn among(results: &[Results]) -> Self {
        let mut by_time: Vec<usize> = (0..results.len()).filter(|&index| is_measured(&results[index])).collect();
        by_time.sort_by_key(|&index| &results[index].started);
        let mut places: HashMap<_, Vec<(usize, usize)>> = HashMap::new();
        for index in by_time {
            for (cell, run) in results[index].runs.iter().enumerate() {
                places.entry(cell_key(run)).or_default().push((index, cell));
            }
        }
        let run_at = |(index, cell): (usize, usize)| -> &Run { &results[index].runs[cell] };
        let mut choice = Self { kept: vec![Vec::new(); results.len()], warnings: HashMap::new(), superseded: 0 };
        for places in places.into_values() {
            let with = |verdict| places.iter().copied().filter(move |&place| run_at(place).verdict == verdict);
            let played = || places.iter().copied().filter(|&place| run_at(place).verdict != Verdict::Skipped);
            let newest = played().next_back().unwrap_or(places[places.len() - 1]);
            choice.kept[newest.0].push(newest.1);
            choice.superseded += played().count().saturating_sub(1);
            if let Some(failed) = with(Verdict::Fail).next_back().filter(|&failed| failed != newest) {
                let warning = format!(
                    "it failed in {}, last in {} ({})",
                    plural(with(Verdict::Fail).count(), "earlier result"),
                    words::result_name(&results[failed.0]),
                    words::in_a_few_words(run_at(failed))
                );
                choice.warnings.insert(newest, warning);
            }
        }
        choice
    }
}
