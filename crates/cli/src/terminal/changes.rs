//! What `compare` prints.

use super::paragraph;
use super::table::{Row, heading, render};
use crate::regression::{Change, Changes, Judgement};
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

pub(crate) fn changes(changes: &Changes) -> String {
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
            "Figures: {tally}. The threshold is {:.0}%, and all intervals together hold with 95% confidence.",
            100.0 * changes.threshold
        ),
    );
    if count(Judgement::TooNoisy) > 0 {
        let advice = "To tell more: raise --repeat and --ops, name fewer cells, use no more threads than cores, and run both \
                      results back to back on an idle machine. Or raise --threshold, if only a large change matters.";
        text += &paragraph("", advice);
    }
    let regressed = changes.cells.iter().filter(|cell| cell.regressed).count();
    text + &if regressed == 0 {
        "No regression.\n".to_owned()
    } else {
        format!("REGRESSION in {}.\n", plural(regressed, "cell"))
    }
}
