//! Verdicts and faults in words.

use std::path::Path;

use anstyle::{AnsiColor, Style};
use heapquake_driver::internal::{printable, shell_word};
use heapquake_driver::{Results, Run, Shrunk, Verdict};

use super::table::{Row, heading, render};
use super::{paragraph, plural, show_count};
use crate::ranking;

const FAILED: Style = AnsiColor::Red.on_default().bold();

pub(crate) fn cell_name(run: &Run) -> String {
    format!("{} on {}, {}", run.allocator, run.workload, plural(run.threads, "thread"))
}

pub(crate) fn in_a_few_words(run: &Run) -> String {
    match (run.verdict, &run.fault, &run.reason) {
        (Verdict::Pass, ..) => "pass".to_owned(),
        (Verdict::Fail, Some(fault), _) => format!("FAIL: {}", fault.kind),
        (Verdict::Fail, ..) => "FAIL".to_owned(),
        (_, _, reason) => format!("skipped: {}", reason.as_deref().unwrap_or("no reason given")),
    }
}

pub(crate) fn replay_command(run: &Run, script: &str, shrunk: &Shrunk) -> String {
    let heap_size = shrunk.heap_size.map(|size| format!(" --heap-size {size}")).unwrap_or_default();
    format!("heapquake check {} -a {}{heap_size}", shell_word(script), shell_word(&run.allocator))
}

pub(crate) fn warnings(runs: &[&Run]) -> String {
    let lines = runs.iter().flat_map(|run| run.warnings.iter().map(|warning| format!("{}: {warning}.", run.allocator)));
    lines.map(|line| paragraph("  ", &line)).collect()
}

/// What `check` prints.
pub(crate) fn check(results: &Results) -> String {
    let mut text = String::new();
    for runs in ranking::grouped(results, |run| &run.allocator) {
        let row = |run: &Run| match run.verdict {
            Verdict::Pass => {
                let (ops, failed) = (show_count(run.ops as f64), show_count(run.failed_allocations as f64));
                Row::Figures(
                    ["pass".to_owned(), run.threads.to_string(), run.seeds.to_string(), ops, failed]
                        .map(Into::into)
                        .into(),
                )
            }
            _ => Row::Words(in_a_few_words(run)),
        };
        let rows: Vec<_> = runs.iter().map(|run| (&*run.workload, row(run))).collect();
        text += &heading(&runs[0].allocator);
        text += &render(&["workload", "verdict", "threads", "plans", "ops", "null returns"], &rows);
        text += &warnings(&runs);
    }
    text + &faults_and_totals(results)
}

pub(crate) fn totals(results: &Results) -> String {
    let count = |verdict| results.runs.iter().filter(|run| run.verdict == verdict).count();
    let early = if results.interrupted { " Interrupted: these are the cells that had finished." } else { "" };
    format!(
        "Cells: {} pass, {} fail, {} skipped.{early}",
        count(Verdict::Pass),
        count(Verdict::Fail),
        count(Verdict::Skipped)
    )
}

pub(crate) fn faults_and_totals(results: &Results) -> String {
    let mut text = String::new();
    for (run, fault) in results.runs.iter().filter_map(|run| Some((run, run.fault.as_ref()?))) {
        text += &format!(
            "\n{FAILED}{}{FAILED:#}\n",
            paragraph("", &format!("FAIL: {}: {}", cell_name(run), fault.kind)).trim_end()
        );
        text += &paragraph("  ", &fault.message);
        text.extend(fault.shrunk.iter().flat_map(|shrunk| {
            shrunk.to_string().lines().map(|line| format!("  {}\n", printable(line))).collect::<Vec<_>>()
        }));
        if let (Some(script), Some(shrunk)) = (&fault.reproducer, &fault.shrunk) {
            text += &format!("  Play it: {}\n", printable(&replay_command(run, script, shrunk)));
            if shrunk.c_program.is_some() {
                text += &format!(
                    "  As a C program: {}\n",
                    printable(&Path::new(script).with_extension("c").to_string_lossy())
                );
            }
        }
        // Not wrapped, so that it can be copied.
        text.extend(
            fault.command.iter().map(|command| format!("  Run the whole cell again: {}\n", printable(command))),
        );
    }
    text + "\n" + &paragraph("", &totals(results))
}
