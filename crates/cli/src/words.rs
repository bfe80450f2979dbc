//! Figures and verdicts in words, the same in the terminal and in every report.

use heapquake_driver::internal::{shell_word, show_size, three_digits};
use heapquake_driver::{Results, Run, Shrunk, Verdict};

use crate::ranking::Metric;

pub(crate) const FIGURE_TITLES: [&str; 11] =
    ["allocator", "ops/s", "±", "p50", "p99", "p99.9", "p99.99", "max", "peak RSS", "frag", "ops"];

/// One entry in a cell's row.
pub(crate) struct Figure {
    pub(crate) text: String,
    pub(crate) value: Option<f64>,
    pub(crate) leads: bool,
}

impl Figure {
    fn new(value: Option<f64>, show: impl Fn(f64) -> String) -> Self {
        Self { text: value.map_or("-".to_owned(), show), value, leads: false }
    }
}

impl From<String> for Figure {
    fn from(text: String) -> Self {
        Self { text, value: None, leads: false }
    }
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

pub(crate) fn plural(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The entries under [`FIGURE_TITLES`], after the name.
pub(crate) fn figures(run: &Run, group: &[&Run]) -> Vec<Figure> {
    let percent = |share: f64| format!("{:.0}%", 100.0 * share);
    let ranked = |metric: Metric| Figure {
        leads: group.len() > 1 && metric.leaders(group).iter().any(|leader| std::ptr::eq(*leader, run)),
        ..Figure::new(metric.of(run), |value| show(metric, value))
    };
    let range = Metric::Throughput.range(run).filter(|_| run.repeats.len() > 1);
    vec![
        ranked(Metric::Throughput),
        Figure::new(range.zip(run.ops_per_second).map(|((low, high), middle)| (high - low) / middle / 2.0), percent),
        ranked(Metric::P50),
        ranked(Metric::P99),
        ranked(Metric::P999),
        ranked(Metric::P9999),
        Figure::new(run.all_calls_ns.as_ref().map(|latency| latency.max as f64), show_nanos),
        ranked(Metric::Memory),
        Figure::new(run.fragmentation, percent),
        Figure::new(Some(run.ops as f64), |ops| {
            format!("{}{}", if run.stopped_at_budget { "~" } else { "" }, show_count(ops))
        }),
    ]
}

pub(crate) fn leaders(metric: Metric, group: &[&Run]) -> String {
    let leaders = metric.leaders(group);
    let names = leaders.iter().map(|run| run.allocator.as_str()).collect::<Vec<_>>().join(", ");
    match leaders.first().and_then(|best| metric.of(best)).map(|best| show(metric, best)) {
        None => "-".to_owned(),
        Some(best) if leaders.len() == 1 => format!("{names} ({best})"),
        Some(best) => format!("tie: {names} ({best})"),
    }
}

pub(crate) fn verdict(run: &Run) -> &'static str {
    match run.verdict {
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
    format!("{}, {}", run.workload, workers(run))
}

fn workers(run: &Run) -> String {
    match run.processes {
        Some(1) => "1 process".to_owned(),
        Some(count) => format!("{count} processes"),
        None => plural(run.threads, "thread"),
    }
}

pub(crate) fn cell_name(run: &Run) -> String {
    format!("{} on {}", run.allocator, workload_name(run))
}

pub(crate) fn group_title(group: &[&Run]) -> String {
    format!("{}, {}", group[0].workload, conditions(group))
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

pub(crate) fn latency_kind(group: &[&Run]) -> &'static str {
    if group.iter().any(|run| run.paced_rate.is_some()) {
        "Paced latency, from when each call was due until it returned"
    } else {
        "Service time of all calls, each from its start to its return"
    }
}

/// What a reader of a group's table should know.
pub(crate) fn notes(group: &[&Run]) -> Vec<String> {
    let fill = |run: &&Run| {
        let fill =
            run.heap_size.map(|bytes| format!(" at {:.0}% full", 100.0 * run.peak_live_bytes as f64 / bytes as f64));
        let failed = show_count(run.failed_allocations as f64);
        (run.failed_allocations > 0).then(|| format!("{} {failed}{}", run.allocator, fill.unwrap_or_default()))
    };
    let fills: Vec<String> = group.iter().filter_map(fill).collect();
    let fills = (!fills.is_empty()).then(|| format!("Requests that failed: {}.", fills.join(", ")));
    let warnings =
        group.iter().flat_map(|run| run.warnings.iter().map(|warning| format!("{}: {warning}.", run.allocator)));
    let kills = group.iter().filter_map(|run| run.kills.zip(run.recoveries)).map(|(kills, recoveries)| {
        format!("{kills} kills, of which {recoveries} landed inside the lock and were recovered from.")
    });
    fills.into_iter().chain(kills).chain(warnings).collect()
}

pub(crate) fn legend(results: &Results) -> String {
    let mut text = "± is half the range of the repeats, and frag is the share of the peak RSS that is not live. Latencies are over all calls".to_owned();
    text += match results.runs.iter().any(|run| run.paced_rate.is_some()) {
        true => "; where they are paced they count from when a call was due, and elsewhere from its start.",
        false => ", and are service times: from a call's start to its return.",
    };
    if results.runs.iter().any(|run| run.stopped_at_budget) {
        text += " ~ marks a pass that stopped at the time budget: name a workload, or raise --budget, for longer ones.";
    }
    text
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

pub(crate) fn machine(results: &Results) -> String {
    let machine = &results.machine;
    let mut text = format!("{}, {}, {}.", machine.cpu, plural(machine.cores, "core"), machine.system);
    if let Some(harness) = results.harness {
        text += &format!(
            " Each latency includes the clock's cost of {:.0} ns, and moves in steps of {:.0} ns. \
             The loop costs {:.1} ns an op with no allocator.",
            harness.clock_cost_ns, harness.clock_step_ns, harness.loop_cost_ns
        );
        if machine.debug_build {
            text += " This is a debug build, so its figures mean little: build with --release.";
        }
    }
    text
}

pub(crate) fn replay_command(run: &Run, script: &str, shrunk: &Shrunk) -> String {
    let heap_size = shrunk.heap_size.map(|size| format!(" --heap-size {size}")).unwrap_or_default();
    format!("heapquake check {} -a {}{heap_size}", shell_word(script), shell_word(&run.allocator))
}
