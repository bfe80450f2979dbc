//! A row for each cell.

use std::collections::BTreeSet;

use anyhow::Result;
use heapquake_driver::{Latency, Results, Run};

use crate::words::{cause, verdict};

const CALLS: [&str; 5] = ["all", "malloc", "calloc", "realloc", "free"];

/// A spreadsheet would run a cell that starts like a formula.
pub(super) fn text(value: &str) -> String {
    let is_formula = value.trim_start().starts_with(['=', '+', '-', '@']) || value.starts_with(['\t', '\r']);
    if is_formula { format!("'{value}") } else { value.to_owned() }
}

pub(super) fn optional(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

type Column<T> = (&'static str, fn(&T) -> String);

const COLUMNS: [Column<Run>; 16] = [
    ("allocator", |run| text(&run.allocator)),
    ("workload", |run| text(&run.workload)),
    ("threads", |run| run.threads.to_string()),
    ("seed", |run| run.seed.to_string()),
    ("verdict", |run| verdict(run).to_owned()),
    ("fault", |run| optional(run.fault.as_ref().map(|fault| fault.kind))),
    ("detail", |run| {
        optional(run.fault.as_ref().map(|fault| &fault.message).or(run.reason.as_ref()).map(|detail| text(detail)))
    }),
    ("ops", |run| run.ops.to_string()),
    ("failed_allocations", |run| run.failed_allocations.to_string()),
    ("stopped_at_budget", |run| run.stopped_at_budget.to_string()),
    ("repeats", |run| run.repeats.len().to_string()),
    ("ops_per_second", |run| optional(run.ops_per_second.map(f64::round))),
    ("peak_live_bytes", |run| run.peak_live_bytes.to_string()),
    ("peak_rss_bytes", |run| optional(run.peak_rss_bytes)),
    ("fragmentation", |run| optional(run.fragmentation.map(|share| format!("{share:.4}")))),
    ("paced_rate", |run| optional(run.paced_rate)),
];

/// These follow the latencies, so that every earlier column keeps its place.
const LATER_COLUMNS: [Column<Run>; 9] = [
    ("page_faults", |run| optional(run.page_faults)),
    ("cpu_seconds", |run| optional(run.cpu_seconds)),
    ("kept_rss_bytes", |run| optional(run.kept_rss_bytes)),
    ("utilisation", |run| optional(run.utilisation)),
    ("machine_was_busy", |run| run.machine_was_busy.to_string()),
    ("live_bytes_strayed", |run| run.live_bytes_strayed.to_string()),
    ("evenness", |run| optional(run.evenness)),
    ("waiting_share", |run| optional(run.waiting_share.map(|share| format!("{share:.3}")))),
    ("tail_cause", |run| optional(run.tail_causes.first().map(|first| text(&cause(first))))),
];

const FIGURES: [Column<Latency>; 6] = [
    ("count", |latency| latency.count.to_string()),
    ("p50_ns", |latency| latency.p50.to_string()),
    ("p99_ns", |latency| latency.p99.to_string()),
    ("p99_9_ns", |latency| latency.p99_9.to_string()),
    ("p99_99_ns", |latency| latency.p99_99.to_string()),
    ("max_ns", |latency| latency.max.to_string()),
];

pub(super) fn table(results: &Results) -> Result<String> {
    let mut table = csv::Writer::from_writer(Vec::new());
    let latency_titles = CALLS.iter().flat_map(|call| FIGURES.map(|(title, _)| format!("{call}_{title}")));
    let titles = COLUMNS.map(|(title, _)| title.to_owned());
    let later_titles = LATER_COLUMNS.map(|(title, _)| title.to_owned());
    let keys: BTreeSet<&String> = results.runs.iter().flat_map(|run| run.parameters.keys()).collect();
    let key_titles = keys.iter().map(|key| format!("parameters.{key}"));
    table.write_record(titles.into_iter().chain(latency_titles).chain(later_titles).chain(key_titles))?;
    for run in &results.runs {
        let latency =
            |wanted| super::histograms::latencies(run).find(|&(call, _)| call == wanted).map(|(_, latency)| latency);
        let latencies =
            CALLS.into_iter().flat_map(|call| FIGURES.map(|(_, figure)| optional(latency(call).map(figure))));
        let values = COLUMNS.map(|(_, value)| value(run));
        let later_values = LATER_COLUMNS.map(|(_, value)| value(run));
        let parameters = keys.iter().map(|&key| optional(run.parameters.get(key).map(|value| text(value))));
        table.write_record(values.into_iter().chain(latencies).chain(later_values).chain(parameters))?;
    }
    Ok(String::from_utf8(table.into_inner()?)?)
}
