//! What cells, their verdicts and their commands are called.

use std::collections::{BTreeMap, BTreeSet};

use heapquake_driver::internal::shell_word;
use heapquake_driver::{Results, Run, Shrunk, Verdict};

use super::figures::show_count;

pub(crate) fn plural(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub(crate) fn verdict(run: &Run) -> &'static str {
    verdict_word(run.verdict)
}

pub(crate) fn verdict_word(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Pass => "pass",
        Verdict::Fail => "fail",
        _ => "skipped",
    }
}

pub(crate) fn in_a_few_words(run: &Run) -> String {
    match (&run.fault, &run.reason) {
        (Some(fault), _) => format!("FAIL: {}", fault.kind),
        (None, Some(reason)) => format!("{}: {reason}", verdict(run)),
        (None, None) => verdict(run).to_owned(),
    }
}

pub(crate) fn workload_name(run: &Run) -> String {
    format!("{}, {}", run.workload_with_parameters(), workers(run))
}

fn workers(run: &Run) -> String {
    match run.processes {
        Some(1) => "1 process".to_owned(),
        Some(count) => format!("{count} processes"),
        None => plural(run.threads, "thread"),
    }
}

/// As in "1, 2 and 4 threads".
pub(crate) fn thread_counts<'r>(cells: impl IntoIterator<Item = &'r Run>) -> String {
    let cells: Vec<&Run> = cells.into_iter().collect();
    let Some(most) = cells.iter().max_by_key(|run| run.threads) else { return String::new() };
    let fewer: BTreeSet<usize> = cells.iter().map(|run| run.threads).filter(|&count| count < most.threads).collect();
    let fewer: Vec<String> = fewer.iter().map(usize::to_string).collect();
    if fewer.is_empty() { workers(most) } else { format!("{} and {}", fewer.join(", "), workers(most)) }
}

/// What makes two cells of different results the same cell.
pub(crate) fn cell_key(run: &Run) -> (&str, &str, &BTreeMap<String, String>, usize) {
    (&run.allocator, &run.workload, &run.parameters, run.threads)
}

/// When a result was started, to the minute.
fn start_of(results: &Results) -> String {
    results.started.replacen('T', " ", 1).chars().take("2000-01-01 00:00".len()).collect()
}

/// A result's label, or else when it was started.
pub(crate) fn result_name(results: &Results) -> String {
    results.label.clone().unwrap_or_else(|| start_of(results))
}

/// The same without the year, for an axis.
pub(crate) fn short_name(results: &Results) -> String {
    results.label.clone().unwrap_or_else(|| start_of(results).chars().skip("2000-".len()).collect())
}

pub(crate) fn dated_name(results: &Results) -> String {
    let start = start_of(results);
    results.label.as_ref().map_or(start.clone(), |label| format!("{label} ({start})"))
}

pub(crate) fn cell_name(run: &Run) -> String {
    format!("{} on {}", run.allocator, workload_name(run))
}

pub(crate) fn group_title(group: &[&Run]) -> String {
    format!("{}, {}", group[0].workload_with_parameters(), conditions(group))
}

pub(crate) fn conditions(group: &[&Run]) -> String {
    let mut title = workers(group[0]);
    title.extend(
        group.iter().find_map(|run| run.paced_rate).map(|rate| format!(", paced at {} ops/s", show_count(rate as f64))),
    );
    if group[0].oversubscribed {
        title += " (more threads than cores, so waiting for one is included)";
    }
    title
}

pub(crate) fn replay_command(run: &Run, script: &str, shrunk: &Shrunk) -> String {
    let heap_size = shrunk.heap_size.map(|size| format!(" --heap-size {size}")).unwrap_or_default();
    // The script may have calls for which the allocator was held to a narrower promise.
    let command = run.fault.as_ref().and_then(|fault| fault.command.as_deref()).unwrap_or_default();
    let after_the_seed = command.rsplit_once(" --seed ").map_or("", |(_, rest)| rest);
    let promises = [" --min-align ", " --max-align ", " --max-size ", " --arena", " --allow "]
        .into_iter()
        .filter_map(|option| after_the_seed.find(option));
    let promises = promises.min().map_or("", |start| &after_the_seed[start..]);
    format!("heapquake check {} -a {} --seeds 1{heap_size}{promises}", shell_word(script), shell_word(&run.allocator))
}
