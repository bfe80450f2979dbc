//! What `try` prints.

use heapquake_driver::internal::printable;

use super::paragraph;
use super::table::{Row, heading, render};
use crate::trial::Trial;
use crate::trial::words::{TRIAL_TITLES, trial_figures, trial_legend};

pub(crate) fn trial(trial: &Trial) -> String {
    let mut rows = Vec::new();
    for run in &trial.runs {
        match trial_figures(run) {
            Err(words) => rows.push((&*run.allocator, Row::Words(words))),
            Ok(figures) => {
                rows.push((
                    &run.allocator,
                    Row::Figures(figures.iter().map(|(figure, _)| figure.clone().into()).collect()),
                ));
                if figures.iter().any(|(_, ratio)| !ratio.is_empty()) {
                    rows.push(("", Row::Figures(figures.map(|(_, ratio)| ratio.into()).into())));
                }
            }
        }
    }
    let mut text = heading(&trial.program) + &render(&TRIAL_TITLES, &rows) + "\n";
    text += &paragraph("", &trial_legend(trial));
    text.extend(trial.notes.iter().map(|note| paragraph("Note: ", &format!("{note}."))));
    text += &heading(&trial.advice);
    // The line is never wrapped, so that it can be pasted.
    if let Some(line) = &trial.line {
        text += &format!("    {}\n", printable(line));
    }
    text
}
