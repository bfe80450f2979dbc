//! The comparison that `run` prints.

use heapquake_driver::internal::three_digits;
use heapquake_driver::{Results, Run, Verdict};

use super::table::{Row, heading, render};
use super::{paragraph, verdicts};
use crate::ranking;
use crate::words::{self, FIGURE_TITLES};

pub(crate) fn comparison(results: &Results) -> String {
    let groups = ranking::groups(results);
    let mut text = paragraph("", &words::machine(results));
    for group in &groups {
        let row = |run: &Run| match run.verdict {
            Verdict::Pass => Row::Figures(words::figures(run, group)),
            _ => Row::Words(words::in_a_few_words(run)),
        };
        text += &heading(&words::group_title(group));
        text += &render(&FIGURE_TITLES, &group.iter().map(|run| (&*run.allocator, row(run))).collect::<Vec<_>>());
        text.extend(words::notes(group).iter().map(|note| paragraph("  ", note)));
    }
    if groups.len() > 1 && ranking::grouped(results, |run| &run.allocator).len() > 1 {
        let overall = ranking::overall(results);
        let row = |ratios: &[Option<f64>; 3]| {
            Row::Figures(ratios.map(|ratio| ratio.map_or("-".to_owned(), three_digits).into()).into())
        };
        let rows: Vec<_> = overall.placed.iter().map(|(name, ratios)| (*name, row(ratios))).collect();
        text += &heading("Overall, the fastest first; 1.00 is the best");
        if !rows.is_empty() {
            text += &render(&["allocator", "time per op", "p99.9", "peak RSS"], &rows);
        }
        text.extend(words::overall_notes(&overall).iter().map(|note| paragraph("  ", note)));
    }
    text += "\n";
    text += &paragraph("", &format!("* is the best, or a tie with it. {}", words::legend(results)));
    text + &verdicts::faults_and_totals(results)
}
