//! What `check` prints, and the faults under either command.

use std::path::Path;

use anstyle::{AnsiColor, Style};
use heapquake_driver::internal::{fault_account, printable};
use heapquake_driver::{Fault, Results, Run, Verdict};

use super::paragraph;
use super::table::{Row, heading, render};
use crate::ranking;
use crate::words::{self, show_count};

const FAILED: Style = AnsiColor::Red.on_default().bold();
const KEY: &str = "A plan is one list of calls, which a new process plays, some of them in a loop.";

pub(crate) fn check(results: &Results) -> String {
    let row = |run: &Run| match run.verdict {
        Verdict::Pass => {
            let (ops, failed) = (show_count(run.ops as f64), show_count(run.failed_allocations as f64));
            Row::Figures(
                ["pass".to_owned(), run.threads.to_string(), run.plans.to_string(), ops, failed].map(Into::into).into(),
            )
        }
        _ => Row::Words(words::in_a_few_words(run)),
    };
    let mut text = String::new();
    for runs in ranking::grouped(results, |run| &run.allocator) {
        let rows: Vec<_> = runs.iter().map(|run| (&*run.workload, row(run))).collect();
        text += &heading(&runs[0].allocator);
        text += &render(&["workload", "verdict", "threads", "plans", "ops", "null returns"], &rows);
        let warnings =
            runs.iter().flat_map(|run| run.warnings.iter().map(|warning| format!("{}: {warning}.", run.workload)));
        let mut warnings: Vec<String> = warnings.collect();
        warnings.dedup();
        warnings.extend(words::extent_of_check(results, &runs));
        text.extend(warnings.iter().map(|warning| paragraph("  ", warning)));
    }
    if results.runs.iter().any(|run| run.verdict == Verdict::Pass) {
        text += &format!("\n{}", paragraph("", KEY));
    }
    text + &faults_and_totals(results)
}

/// Scripts and commands are not wrapped, so that they can be copied.
fn reproduction(run: &Run, fault: &Fault) -> Vec<String> {
    let mut lines = fault_account(fault);
    if let (Some(script), Some(shrunk)) = (&fault.reproducer, &fault.shrunk) {
        lines.push(format!("Play it: {}", words::replay_command(run, script, shrunk)));
        lines.extend(
            shrunk
                .c_program
                .iter()
                .map(|_| format!("As a C program: {}", Path::new(script).with_extension("c").display())),
        );
    }
    lines.extend(fault.command.iter().map(|command| format!("Run it all again: {command}")));
    if let Some(option) = &fault.accept {
        lines.push(format!("To accept it: {option}"));
    }
    lines
}

pub(crate) fn faults_and_totals(results: &Results) -> String {
    let mut text = String::new();
    for (run, fault) in results.runs.iter().filter_map(|run| Some((run, run.fault.as_ref()?))) {
        let title = paragraph("", &format!("FAIL: {}: {}", words::cell_name(run), fault.kind));
        text += &format!("\n{FAILED}{}{FAILED:#}\n{}", title.trim_end(), paragraph("  ", &fault.message));
        let schedule = fault.shrunk.as_ref().and_then(|shrunk| shrunk.schedule.as_ref());
        for line in reproduction(run, fault) {
            text += &if Some(&line) == schedule { paragraph("  ", &line) } else { format!("  {}\n", printable(&line)) };
        }
    }
    text + "\n" + &paragraph("", &words::totals(results))
}
