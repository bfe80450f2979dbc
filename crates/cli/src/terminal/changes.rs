//! What `compare` prints.

use heapquake_driver::Judgement;

use super::paragraph;
use super::table::{Row, heading, render};
use crate::regression::{CellChange, Change, Changes, Outcome};
use crate::words::{plural, show};

const JUDGEMENTS: [Judgement; 4] = [Judgement::Better, Judgement::Worse, Judgement::NoChange, Judgement::TooNoisy];
/// Stalls are mentioned if they take this share of either side's time.
const NOTABLE_STALLS: f64 = 0.01;

fn in_words(judgement: Judgement) -> &'static str {
    match judgement {
        Judgement::Better => "better",
        Judgement::Worse => "worse",
        Judgement::NoChange => "no change",
        _ => "too noisy to tell",
    }
}

fn note_on_stalls(cell: &CellChange) -> Option<String> {
    let [base, new] = cell.stalls.filter(|shares| shares.iter().any(|&share| share >= NOTABLE_STALLS))?;
    Some(format!(
        "Stalls of 0.5 ms or more took {:.1}% of the base's time and {:.1}% of the new one's. Throughput includes them.",
        100.0 * base,
        100.0 * new
    ))
}

fn percent(ratio: f64) -> String {
    format!("{:+.0}%", 100.0 * (ratio - 1.0))
}

fn row(change: &Change) -> (&str, Row) {
    let interval =
        change.interval.map_or("-".to_owned(), |[low, high]| format!("{} to {}", percent(low), percent(high)));
    let figures = [
        show(change.metric, change.base),
        show(change.metric, change.new),
        percent(change.ratio),
        interval,
        match change.allowance {
            Some(step) => format!("within {}", show(change.metric, step)),
            None => in_words(change.verdict).to_owned(),
        },
    ];
    (change.figure, Row::Figures(figures.map(Into::into).into()))
}

/// `advice` is printed if the figures are too noisy to tell.
pub(crate) fn changes(changes: &Changes, advice: &str) -> String {
    let mut text: String = changes.warnings.iter().map(|warning| paragraph("Warning: ", warning)).collect();
    for cell in &changes.cells {
        text += &heading(&cell.name);
        text.extend(cell.news.iter().map(|news| paragraph("  ", news)));
        if !cell.changes.is_empty() {
            text += &render(
                &["figure", "base", "new", "change", "interval", "verdict"],
                &cell.changes.iter().map(row).collect::<Vec<_>>(),
            );
        }
        text.extend(note_on_stalls(cell).map(|note| paragraph("  ", &note)));
    }
    let count =
        |wanted| changes.cells.iter().flat_map(|cell| &cell.changes).filter(|change| change.verdict == wanted).count();
    let tally = JUDGEMENTS.map(|verdict| format!("{} {}", count(verdict), in_words(verdict))).join(", ");
    text += "\n";
    text += &paragraph(
        "",
        &format!(
            "Figures: {tally}. The threshold is {:.0}%, and wider for the tails. All intervals together hold with 95% confidence.",
            100.0 * changes.threshold
        ),
    );
    if changes.verdict == Outcome::CannotTell {
        text += &paragraph("", advice);
    }
    let regressed = changes.cells.iter().filter(|cell| cell.regressed && !cell.is_pooled).count();
    text + &match changes.verdict {
        Outcome::NoRegression => "No regression.\n".to_owned(),
        Outcome::CannotTell => "Cannot tell: some figures are too noisy to rule a regression out.\n".to_owned(),
        Outcome::Regression if regressed == 0 => "REGRESSION over the cells together.\n".to_owned(),
        Outcome::Regression => format!("REGRESSION in {}.\n", plural(regressed, "cell")),
    }
}
