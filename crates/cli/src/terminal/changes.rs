//! What `compare` prints.

use super::paragraph;
use super::table::{Row, heading, render};
use crate::regression::{Change, Changes, Judgement, Outcome};
use crate::words::{plural, show};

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
        change.verdict.words().to_owned(),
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
    }
    let count =
        |wanted| changes.cells.iter().flat_map(|cell| &cell.changes).filter(|change| change.verdict == wanted).count();
    let tally = Judgement::ALL.map(|verdict| format!("{} {}", count(verdict), verdict.words())).join(", ");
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
