//! Markdown, for a pull request.

use heapquake_driver::internal::printable;
use heapquake_driver::{Results, Run, Verdict};

use crate::ranking::{self, RANKED};
use crate::words::{self, FIGURE_TITLES, Table};

/// Keeps a user's text from becoming markup, a link, a mention or a new cell.
pub(super) fn escaped(text: &str) -> String {
    let escape = |letter| match letter {
        '<' => "&lt;".to_owned(),
        '>' => "&gt;".to_owned(),
        '&' => "&amp;".to_owned(),
        '@' => "&#64;".to_owned(),
        '\\' | '`' | '*' | '_' | '[' | ']' | '|' | '~' | '#' | '$' | '!' => format!("\\{letter}"),
        other => other.to_string(),
    };
    printable(text).chars().map(escape).collect::<String>().replace("://", "\\://")
}

/// Indented code, which no text can close early.
pub(super) fn code(text: &str) -> String {
    text.lines().map(|line| format!("    {}\n", printable(line))).collect::<String>() + "\n"
}

pub(super) fn row(cells: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    cells.into_iter().map(|cell| format!("| {} ", cell.as_ref())).collect::<String>() + "|\n"
}

pub(super) fn header(titles: &[&str], figures: bool) -> String {
    row(titles) + &row((0..titles.len()).map(|column| if column > 0 && figures { "--:" } else { "---" }))
}

fn table(Table { titles, rows }: &Table) -> String {
    let lines = rows.iter().map(|(name, figures)| {
        row([escaped(name)].into_iter().chain(figures.iter().map(|figure| escaped(&figure.text))))
    });
    header(&titles.iter().map(String::as_str).collect::<Vec<_>>(), true) + &lines.collect::<String>()
}

fn figures(run: &Run, group: &[&Run]) -> String {
    let cells: Vec<String> = match run.verdict {
        Verdict::Pass if run.ops_per_second.is_some() => words::figures(run, group)
            .into_iter()
            .map(|figure| if figure.leads { format!("**{}**", figure.text) } else { escaped(&figure.text) })
            .collect(),
        _ => vec![escaped(&words::in_a_few_words(run))],
    };
    row([escaped(&run.allocator)]
        .into_iter()
        .chain(cells)
        .chain(std::iter::repeat(String::new()))
        .take(FIGURE_TITLES.len()))
}

pub(super) fn document(results: &Results) -> String {
    let groups = ranking::groups(results);
    let mut text = format!("# Heapquake\n\n{}\n\n", words::totals(results));
    for (run, fault) in results.runs.iter().filter_map(|run| Some((run, run.fault.as_ref()?))) {
        text += &format!("## Fault: {}\n\n{}", escaped(&words::cell_name(run)), code(&fault.to_string()));
    }
    let measured = results.runs.iter().any(|run| run.ops_per_second.is_some());
    if measured {
        let overall = ranking::overall(results);
        text += &format!("## {}\n\n", words::overall_title(&overall));
        text.extend(words::overall_warnings(&overall).iter().map(|warning| format!("**{}**\n\n", escaped(warning))));
        if overall.placed.len() > 1 {
            text += &table(&words::overall_table(&overall));
            text.extend(words::overall_by_threads(&overall).map(|by_threads| format!("\n{}", table(&by_threads))));
        }
        text += &format!("\n{}\n\n", escaped(&words::overall_notes(&overall).join(" ")));
        text += &header(&["Who leads", "throughput", "tail latency (p99.9)", "memory"], false);
        for group in &groups {
            let leaders = RANKED.map(|metric| escaped(&words::leaders(metric, group)));
            text += &row([escaped(&words::workload_name(group[0]))].into_iter().chain(leaders));
        }
        for group in &groups {
            text += &format!("\n## {}\n\n{}", escaped(&words::group_title(group)), header(&FIGURE_TITLES, true));
            text.extend(group.iter().map(|run| figures(run, group)));
            let tails = group.iter().filter_map(|run| Some(format!("{}: {}", run.allocator, words::tail(run)?)));
            text.extend(tails.map(|line| format!("\n- {}\n", escaped(&line))));
            text.extend(words::notes(group).iter().map(|note| format!("\nNote: {}\n", escaped(note))));
        }
        text += &format!("\nBold is the best, or a tie with it. {}\n", escaped(&words::legend(results)));
    } else {
        text += &header(&["allocator", "workload", "verdict"], false);
        let verdict = |run: &Run| {
            [&run.allocator, &words::workload_name(run), &words::in_a_few_words(run)].map(|cell| escaped(cell))
        };
        text.extend(results.runs.iter().map(|run| row(verdict(run))));
    }
    text.extend(results.notes.iter().map(|note| format!("\nNote: {}\n", escaped(note))));
    text.extend(results.label.iter().map(|label| format!("\nLabel: {}\n", escaped(label))));
    text + &format!("\nMachine: {}\n\n{}", escaped(&words::machine(results)), code(&results.command).trim_end()) + "\n"
}
