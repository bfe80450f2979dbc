//! Figures as text, and the row that they make.

use heapquake_driver::internal::{show_size, three_digits};
use heapquake_driver::{Metric, Run};

use crate::ranking::{Standing, standings};

pub(crate) const FIGURE_TITLES: [&str; 15] = [
    "allocator",
    "ops/s",
    "±",
    "p50",
    "p99",
    "p99.9",
    "p99.99",
    "max",
    "peak RSS",
    "kept",
    "frag",
    "faults",
    "CPU/op",
    "even",
    "ops",
];

/// One entry in a cell's row.
pub(crate) struct Figure {
    pub(crate) text: String,
    pub(crate) value: Option<f64>,
    pub(crate) leads: bool,
}

impl Figure {
    pub(super) fn new(value: Option<f64>, show: impl Fn(f64) -> String) -> Self {
        Self { text: value.map_or("-".to_owned(), show), value, leads: false }
    }
}

impl From<String> for Figure {
    fn from(text: String) -> Self {
        Self { text, value: None, leads: false }
    }
}

pub(crate) fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

fn scaled(value: f64, units: [&str; 4]) -> String {
    match (1..4).rev().find(|&power| value >= 0.9995 * 1000f64.powi(power)) {
        Some(power) => three_digits(value / 1000f64.powi(power)) + units[power as usize],
        None => format!("{value:.0}{}", units[0]),
    }
}

pub(crate) fn show_nanos(nanos: f64) -> String {
    scaled(nanos, ["ns", "µs", "ms", "s"])
}

pub(crate) fn show_count(count: f64) -> String {
    scaled(count, ["", "k", "M", "G"])
}

pub(crate) fn show(metric: Metric, value: f64) -> String {
    match metric {
        Metric::Throughput => show_count(value),
        Metric::Memory => show_size(value as u64),
        _ => show_nanos(value),
    }
}

/// The entries under [`FIGURE_TITLES`], after the name.
pub(crate) fn figures(run: &Run, group: &[&Run]) -> Vec<Figure> {
    let ranked = |metric: Metric| Figure {
        leads: group.len() > 1
            && standings(metric, group)
                .iter()
                .any(|&(other, standing)| std::ptr::eq(other, run) && standing == Standing::Leads),
        ..Figure::new(metric.of(run), |value| show(metric, value))
    };
    let partial = if run.stopped_at_budget { "~" } else { "" };
    let strayed = if run.live_bytes_strayed && run.peak_rss_bytes.is_some() { "~" } else { "" };
    let (throughput, memory) = (ranked(Metric::Throughput), ranked(Metric::Memory));
    vec![
        Figure { text: format!("{partial}{}", throughput.text), ..throughput },
        Figure::new(crate::ranking::spread(run), percent),
        ranked(Metric::P50),
        ranked(Metric::P99),
        ranked(Metric::P999),
        ranked(Metric::P9999),
        Figure::new(run.all_calls_ns.as_ref().map(|latency| latency.max as f64), show_nanos),
        Figure { text: format!("{strayed}{}", memory.text), ..memory },
        Figure::new(run.kept_rss_bytes.map(|bytes| bytes as f64), |bytes| show_size(bytes as u64)),
        Figure::new(run.fragmentation, percent),
        Figure::new(run.page_faults.map(|faults| faults as f64), show_count),
        Figure::new(run.cpu_seconds.map(|seconds| 1e9 * seconds / run.ops.max(1) as f64), show_nanos),
        Figure::new(run.evenness, percent),
        Figure::new(Some(run.ops as f64), show_count),
    ]
}

/// As in "a, b and 5 more". The tables have them all.
fn first_few(entries: &[String], most: usize) -> String {
    match entries.split_at_checked(most) {
        Some((first, rest)) if rest.len() > 1 => format!("{} and {} more", first.join(", "), rest.len()),
        _ => entries.join(", "),
    }
}

pub(crate) fn leaders(metric: Metric, group: &[&Run]) -> String {
    let standings = standings(metric, group);
    let with = |wanted: Standing| -> Vec<String> {
        let runs = standings.iter().filter(|(_, standing)| *standing == wanted);
        runs.filter_map(|(run, _)| Some(format!("{} ({})", run.allocator, show(metric, metric.of(run)?)))).collect()
    };
    let leading = match &with(Standing::Leads)[..] {
        [] if crate::ranking::is_too_noisy(group) => "too busy or noisy to tell".to_owned(),
        [] => "-".to_owned(),
        [only] => only.clone(),
        several => format!("tie: {}", first_few(several, 3)),
    };
    match &with(Standing::Unsure)[..] {
        [] => leading,
        unsure => format!("{leading}; not surely ahead of {}", first_few(unsure, 1)),
    }
}
