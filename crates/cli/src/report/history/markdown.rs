//! A history as Markdown.

use super::tables::{self, FIGURES, LEGEND};
use crate::regression::History;
use crate::report::markdown::{escaped, header, row};
use crate::words;

pub(super) fn document(history: &History) -> String {
    let mut text = format!("# Heapquake\n\n{}\n", escaped(&tables::headline(history)));
    text.extend(tables::warnings(history).iter().map(|warning| format!("\n**{warning}**\n")));
    let (entries, earlier) = tables::entries(history);
    for entry in entries {
        text += &format!("\n## {}\n\n", escaped(&entry.title));
        text.extend(entry.lines.iter().map(|(_, cell, news)| format!("- {}: {}\n", escaped(cell), escaped(news))));
        text.extend(entry.rest.map(|rest| format!("\n{rest}\n")));
    }
    text.extend(earlier.map(|earlier| format!("\n{earlier}\n")));
    for group in tables::groups(history) {
        let columns = tables::columns(&group);
        let names: Vec<_> =
            columns.iter().map(|&result| escaped(&words::result_name(&history.results[result]))).collect();
        let titles: Vec<&str> = ["allocator", "figure"].into_iter().chain(names.iter().map(String::as_str)).collect();
        text += &format!("\n## {}\n\n{}", escaped(&words::workload_name(group[0].cell())), header(&titles, true));
        for (series, (metric, title)) in group.iter().flat_map(|series| FIGURES.map(|figure| (series, figure))) {
            let figures = columns.iter().map(|&result| match tables::figure(series, metric, result) {
                (figure, Some(_)) => format!("**{figure}**"),
                (figure, None) => escaped(&figure),
            });
            text += &row([escaped(&series.cell().allocator), title.to_owned()].into_iter().chain(figures));
        }
    }
    text + &format!("\n{LEGEND}\n")
}
