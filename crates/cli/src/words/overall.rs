//! The overall ranking in words and tables.

use heapquake_driver::Run;
use heapquake_driver::internal::three_digits;

use super::contention::{listing, starves_a_thread};
use super::figures::Figure;
use super::names::{thread_counts, workload_name};
use crate::ranking::{Overall, grouped_runs};

/// Figures beside a column of allocators. The first title is that of the names.
pub(crate) struct Table<'r> {
    pub(crate) titles: Vec<String>,
    pub(crate) rows: Vec<(&'r str, Vec<Figure>)>,
}

/// As in "Ranking at 1, 2 and 4 threads".
pub(crate) fn overall_title(overall: &Overall) -> String {
    match overall.rows.is_empty() {
        true => "Ranking".to_owned(),
        false => format!("Ranking at {}", thread_counts(overall.rows.iter().map(|row| row.cells[0]))),
    }
}

pub(crate) fn overall_table<'r>(overall: &Overall<'r>) -> Table<'r> {
    let has_places = overall.placed.iter().any(|placed| placed.places.is_some());
    let titles = ["allocator", "time per op", "p99.9", "peak RSS"].into_iter().chain(has_places.then_some("place"));
    let rows = overall.placed.iter().map(|placed| {
        let ratios = placed.ratios.map(|ratio| Figure::new(ratio, three_digits));
        let place = placed.places.map(|[best, worst]| {
            let text = if best == worst { best.to_string() } else { format!("{best} to {worst}") };
            Figure::new(Some(best as f64), |_| text.clone())
        });
        (placed.allocator, ratios.into_iter().chain(place).collect())
    });
    Table { titles: titles.map(str::to_owned).collect(), rows: rows.collect() }
}

/// The time per op at each thread count by itself, if some workload has several.
pub(crate) fn overall_by_threads<'r>(overall: &Overall<'r>) -> Option<Table<'r>> {
    let columns = overall.by_threads();
    let titles = columns.iter().map(|(cell, _)| thread_counts([*cell]));
    let rows = overall.placed.iter().enumerate().map(|(row, placed)| {
        (
            placed.allocator,
            columns.iter().map(|(_, ratios)| Figure::new(ratios.get(row).copied(), three_digits)).collect(),
        )
    });
    let workloads = grouped_runs(overall.rows.iter().map(|row| row.cells[0]), |run| (&run.workload, &run.parameters));
    workloads
        .iter()
        .any(|cells| cells.len() > 1)
        .then(|| Table { titles: ["time per op".to_owned()].into_iter().chain(titles).collect(), rows: rows.collect() })
}

/// As in "small-churn at 1 and 2 threads; server at 4 threads".
fn coverage<'r>(cells: impl Iterator<Item = &'r Run>) -> String {
    let workloads = grouped_runs(cells, |run| (&run.workload, &run.parameters));
    let describe = |cells: &Vec<&Run>| match cells[..] {
        [only] => workload_name(only),
        _ => format!("{} at {}", cells[0].workload_with_parameters(), thread_counts(cells.iter().copied())),
    };
    workloads.iter().map(describe).collect::<Vec<_>>().join("; ")
}

/// What could make a reader take the ranking for more than it is. These come before it.
pub(crate) fn overall_warnings(overall: &Overall) -> Vec<String> {
    let mut warnings = Vec::new();
    let doubtful = coverage(overall.rows.iter().filter(|row| row.is_noisy).map(|row| row.cells[0]));
    if !doubtful.is_empty() {
        warnings
            .push(format!("The machine was busy, or the repeats were noisy, for some of what is ranked: {doubtful}."));
    }
    if !overall.rows.is_empty() && !overall.left_out.is_empty() {
        warnings
            .push(format!("Left out, since not all could play it: {}.", coverage(overall.left_out.iter().copied())));
    }
    let cells = overall.rows.iter().flat_map(|row| row.cells.iter().copied());
    let starving = grouped_runs(cells.filter(|run| starves_a_thread(run)), |run| &run.allocator);
    let entries =
        starving.iter().map(|cells| format!("{} at {}", cells[0].allocator, thread_counts(cells.iter().copied())));
    warnings.extend(listing("These starve a thread, which flatters their time per op", entries));
    warnings
}

/// What the overall ranking rests on, and who is not in it.
pub(crate) fn overall_notes(overall: &Overall) -> Vec<String> {
    let mut notes = vec![match overall.rows.is_empty() {
        true => "There is no overall ranking: no workload was played whole by all, on a machine that was quiet enough."
            .to_owned(),
        false => {
            format!("Times the best, by geometric mean over {}.", coverage(overall.rows.iter().map(|row| row.cells[0])))
        }
    }];
    if overall.placed.iter().any(|placed| placed.places.is_some_and(|[best, worst]| best != worst)) {
        notes[0] += " A range holds the places that a row could have in another run.";
    }
    let mut reasons: Vec<&str> = overall.unplaced.iter().map(|&(_, reason)| reason).collect();
    reasons.sort_unstable();
    reasons.dedup();
    for reason in reasons {
        let names: Vec<&str> =
            overall.unplaced.iter().filter(|other| other.1 == reason).map(|&(name, _)| name).collect();
        notes.push(format!("No place for {}: {reason}.", names.join(", ")));
    }
    notes
}
