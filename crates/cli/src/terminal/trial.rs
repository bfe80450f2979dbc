//! What `try` prints.

use std::ops::Range;

use heapquake_driver::internal::printable;

use super::paragraph;
use super::table::{Row, heading, render};
use crate::trial::Trial;
use crate::trial::words::{trial_figures, trial_legend, trial_titles};

/// A table has this many figures at most, so that it fits a terminal.
const MOST_COLUMNS: usize = 4;

/// The table of the figures whose places among the titles are `columns`.
fn table(trial: &Trial, columns: Range<usize>) -> String {
    let mut rows = Vec::new();
    for run in &trial.runs {
        match trial_figures(trial, run) {
            Err(words) if columns.start == 0 => rows.push((&*run.allocator, Row::Words(words))),
            Err(_) => {}
            Ok(figures) => {
                let (medians, ratios): (Vec<String>, Vec<String>) = figures[columns.clone()].iter().cloned().unzip();
                rows.push((&run.allocator, Row::Figures(medians.into_iter().map(Into::into).collect())));
                if ratios.iter().any(|ratio| !ratio.is_empty()) {
                    rows.push(("", Row::Figures(ratios.into_iter().map(Into::into).collect())));
                }
            }
        }
    }
    let titles: Vec<String> = trial_titles(trial).into_iter().map(printable).collect();
    let titles: Vec<&str> = titles[..1].iter().chain(&titles[1..][columns]).map(String::as_str).collect();
    render(&titles, &rows) + "\n"
}

pub(crate) fn trial(trial: &Trial) -> String {
    let mut text = heading(&trial.program);
    let figures = trial_titles(trial).len() - 1;
    for first in (0..figures).step_by(MOST_COLUMNS) {
        text += &table(trial, first..figures.min(first + MOST_COLUMNS));
    }
    text += &paragraph("", &trial_legend(trial));
    text.extend(trial.notes.iter().map(|note| paragraph("Note: ", &format!("{note}."))));
    text += &heading(&trial.advice);
    // The line is never wrapped, so that it can be pasted.
    if let Some(line) = &trial.line {
        text += &format!("    {}\n", printable(line));
    }
    text
}
