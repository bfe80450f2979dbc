//! A history for other programs: every figure of every result, and every change.

use std::collections::BTreeMap;

use anyhow::Result;
use heapquake_driver::{Judgement, Metric, Run};
use serde::Serialize;
use serde_json::{Value, json};

use crate::regression::{Event, History, News, Point, Series};
use crate::report::csv::{optional, text};
use crate::words;

const FORMAT: u64 = 1;
const FIGURES: [(Metric, &str); 4] = [
    (Metric::Throughput, "ops_per_second"),
    (Metric::P99, "p99_ns"),
    (Metric::P999, "p99_9_ns"),
    (Metric::Memory, "peak_rss_bytes"),
];

/// A row for each cell of each result. After each figure comes `better` or `worse`, where it surely changed.
pub(super) fn csv(history: &History) -> Result<String> {
    let mut table = csv::Writer::from_writer(Vec::new());
    let titles = ["started", "label", "allocator", "workload", "threads", "verdict"].map(str::to_owned);
    let figure_titles = FIGURES.iter().flat_map(|(_, title)| [title.to_string(), format!("{title}_change")]);
    table.write_record(titles.into_iter().chain(figure_titles))?;
    for series in &history.series {
        for &Point { result, run } in &series.points {
            let results = &history.results[result];
            let names = [&results.started, results.label.as_deref().unwrap_or_default(), &run.allocator];
            let cell = [text(&run.workload_with_parameters()), run.threads.to_string(), words::verdict(run).to_owned()];
            let figures = FIGURES.iter().flat_map(|&(metric, _)| {
                let is_worse = series.change_at(result, metric).map(|change| change.verdict == Judgement::Worse);
                let change = is_worse.map(|is_worse| if is_worse { "worse" } else { "better" });
                [optional(metric.of(run).map(f64::round)), optional(change)]
            });
            table.write_record(names.map(text).into_iter().chain(cell).chain(figures))?;
        }
    }
    Ok(String::from_utf8(table.into_inner()?)?)
}

#[derive(Serialize)]
struct Names<'r> {
    allocator: &'r str,
    workload: &'r str,
    parameters: &'r BTreeMap<String, String>,
    threads: usize,
}

impl<'r> Names<'r> {
    fn of(run: &'r Run) -> Self {
        Self { allocator: &run.allocator, workload: &run.workload, parameters: &run.parameters, threads: run.threads }
    }
}

#[derive(Serialize)]
struct Cell<'r> {
    #[serde(flatten)]
    names: Names<'r>,
    /// The index of each result that has this cell. Each list of figures has an entry for each of them.
    results: Vec<usize>,
    #[serde(flatten)]
    figures: BTreeMap<&'static str, Vec<Option<f64>>>,
}

#[derive(Serialize)]
struct Happening<'r> {
    result: usize,
    label: Option<&'r str>,
    since: usize,
    #[serde(flatten)]
    names: Names<'r>,
    #[serde(flatten)]
    news: Value,
}

#[derive(Serialize)]
struct Document<'r> {
    format: u64,
    kind: &'static str,
    results: Vec<Value>,
    changes: Vec<Happening<'r>>,
    cells: Vec<Cell<'r>>,
}

pub(super) fn json<'r>(history: &History<'r>) -> Result<String> {
    let cell = |series: &Series<'r>| {
        let figures = |metric: Metric| series.points.iter().map(|point| metric.of(point.run).map(f64::round)).collect();
        Cell {
            names: Names::of(series.cell()),
            results: series.points.iter().map(|point| point.result).collect(),
            figures: FIGURES.map(|(metric, title)| (title, figures(metric))).into(),
        }
    };
    let happening = |event: &Event<'r>| Happening {
        result: event.at.result,
        label: history.results[event.at.result].label.as_deref(),
        since: event.since,
        names: Names::of(event.at.run),
        news: match &event.news {
            News::Figure(change) => json!(change),
            News::Verdict { text, .. } => {
                json!({"figure": "verdict", "news": text, "verdict": if event.is_worse() { "worse" } else { "better" }})
            }
        },
    };
    let results =
        history.results.iter().map(|one| json!({"label": one.label, "commit": one.commit, "started": one.started}));
    let document = Document {
        format: FORMAT,
        kind: "history",
        results: results.collect(),
        changes: history.events_by_result().into_iter().rev().flatten().map(happening).collect(),
        cells: history.series.iter().map(cell).collect(),
    };
    Ok(serde_json::to_string(&document)? + "\n")
}
