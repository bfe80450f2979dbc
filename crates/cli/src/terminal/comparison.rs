//! The comparison that `run` prints.

use heapquake_driver::{Results, Run, Verdict};

use super::table::{Row, heading, render, render_in_parts};
use super::{paragraph, verdicts};
use crate::ranking;
use crate::words::{self, FIGURE_TITLES, Scaling};

fn indented(notes: &[String]) -> String {
    notes.iter().map(|note| paragraph("  ", note)).collect()
}

/// A line for each cell whose tail has a cause.
fn tails(group: &[&Run]) -> String {
    let lines = group.iter().filter_map(|run| Some(format!("{}: {}", run.allocator, words::tail(run)?)));
    lines.map(|line| paragraph("  ", &line)).collect()
}

/// Every figure of a workload at one thread count.
fn full_table(group: &[&Run]) -> String {
    let row = |run: &Run| match run.verdict {
        Verdict::Pass => Row::Figures(words::figures(run, group)),
        _ => Row::Words(words::in_a_few_words(run)),
    };
    let rows: Vec<_> = group.iter().map(|run| (&*run.allocator, row(run))).collect();
    heading(&words::group_title(group))
        + &render(&FIGURE_TITLES, &rows)
        + &tails(group)
        + &indented(&words::notes(group))
}

fn scaling_table(scaling: &Scaling) -> String {
    let title = format!("{}: {}", scaling.focus()[0].workload_with_parameters(), scaling.caption());
    heading(&title)
        + &render_in_parts(scaling.table(), scaling.groups.len())
        + &tails(scaling.focus())
        + &indented(&scaling.notes())
}

fn overall_ranking(results: &Results) -> String {
    let overall = ranking::overall(results);
    let mut text = heading(&format!("{}, the fastest first; 1.00 is the best", words::overall_title(&overall)));
    text += &indented(&words::overall_warnings(&overall));
    if !overall.placed.is_empty() {
        text += &render_in_parts(words::overall_table(&overall), 0);
    }
    text + &indented(&words::overall_notes(&overall))
}

pub(crate) fn comparison(results: &Results) -> String {
    let mut text = paragraph("", &words::machine(results));
    let mut has_every_column = true;
    for runs in ranking::grouped(results, |run| (&run.workload, &run.parameters)) {
        match Scaling::new(&runs) {
            Some(scaling) => {
                text += &scaling_table(&scaling);
                has_every_column = false;
            }
            None => text.extend(ranking::grouped_runs(runs, |run| run.threads).iter().map(|group| full_table(group))),
        }
    }
    if ranking::groups(results).len() > 1 && ranking::grouped(results, |run| &run.allocator).len() > 1 {
        text += &overall_ranking(results);
    }
    let rest = if has_every_column { "" } else { " The page has every figure at every thread count." };
    text += "\n";
    text += &paragraph("", &format!("* is the best, or a tie with it. {}{rest}", words::legend(results)));
    text + &verdicts::faults_and_totals(results)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::terminal::width;

    /// Seventeen allocators on two workloads, as a machine of `cores` would give them.
    fn printed(cores: usize) -> String {
        let counts = (0..).map(|power| 1 << power).take_while(|&threads| threads <= 2 * cores);
        let mut runs = Vec::new();
        for (workload, threads) in
            ["one", "two"].into_iter().flat_map(|name| counts.clone().map(move |count| (name, count)))
        {
            runs.extend((1..=17).map(|number| {
                let rate = if number < 7 { 9e7 * threads as f64 } else { 3e7 / threads as f64 } / f64::from(number);
                json!({"allocator": format!("allocator-{number}"), "workload": workload, "threads": threads, "seed": 1,
                    "verdict": "pass", "ops_per_second": rate, "peak_rss_bytes": 12_345_678, "oversubscribed": threads > cores,
                    "all_calls_ns": {"count": 9999, "p99_9": 12_300 * threads}})
            }));
        }
        let results = Results::from_json(&json!({"format": 1, "runs": runs}).to_string()).unwrap();
        anstream::adapter::strip_str(&comparison(&results)).to_string()
    }

    #[test]
    fn sixty_four_cores_take_one_line_for_each_allocator_and_workload() {
        let text = printed(64);
        let words: Vec<&str> = text.split_whitespace().collect();
        assert!(words.join(" ").contains("Ranking at 1, 2, 4, 8, 16, 32, 64 and 128 threads"), "{text}");
        assert!(text.lines().all(|line| line.chars().count() <= width()), "{text}");
        if width() >= 80 {
            let rows: Vec<&str> = text.lines().filter(|line| line.starts_with("allocator-1 ")).collect();
            let figures: Vec<&str> = rows[0].split_whitespace().skip(1).collect();
            assert_eq!(figures[..8], ["90.0M*", "180M*", "360M*", "720M*", "1.44G*", "2.88G*", "5.76G*", "11.5G*"]);
            assert!(rows.len() == 3 && figures.contains(&"787µs*"), "{text}");
        }
    }

    #[test]
    fn more_thread_counts_than_fit_go_on_in_another_table() {
        let text = printed(1 << 17);
        assert!(text.lines().all(|line| line.chars().count() <= width()), "{text}");
        assert!(text.lines().any(|line| line.starts_with("allocator ") && line.contains("262144")), "{text}");
    }
}
