//! The comparison that `run` prints.

use heapquake_driver::internal::three_digits;
use heapquake_driver::{Results, Run, Verdict};

use super::table::{Row, heading, render};
use super::{paragraph, verdicts};
use crate::ranking::{self, Metric};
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
    let allocators = ranking::grouped(results, |run| &run.allocator);
    if groups.len() > 1 && allocators.len() > 1 {
        text += &heading("Overall: times the best, by geometric mean over the workloads passed; 1.00 is the best");
        let rows: Vec<_> = allocators.iter().map(|runs| (&*runs[0].allocator, overall_row(runs, &groups))).collect();
        text += &render(&["allocator", "passed", "time per op", "p99.9", "peak RSS"], &rows);
    }
    text += "\n";
    text += &paragraph("", &format!("* is the best, or a tie with it. {}", words::legend(results)));
    text + &verdicts::faults_and_totals(results)
}

fn overall_row(runs: &[&Run], groups: &[Vec<&Run>]) -> Row {
    let passed = format!("{}/{}", runs.iter().filter(|run| run.verdict == Verdict::Pass).count(), runs.len());
    let mean = |metric| ranking::overall(groups, &runs[0].allocator, metric).map_or("-".to_owned(), three_digits);
    Row::Figures([passed, mean(Metric::Throughput), mean(Metric::P999), mean(Metric::Memory)].map(Into::into).into())
}
