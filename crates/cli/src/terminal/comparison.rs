//! The comparison that `run` prints.

use heapquake_driver::internal::{show_size, three_digits};
use heapquake_driver::{Results, Run, Verdict};

use super::table::{Figure, Row, heading, render};
use super::{paragraph, plural, show_count, show_nanos, verdicts};
use crate::ranking::{self, Metric};

const TITLES: [&str; 11] =
    ["allocator", "ops/s", "±", "p50", "p99", "p99.9", "p99.99", "max", "peak RSS", "frag", "ops"];

pub(crate) fn comparison(results: &Results) -> String {
    let groups = ranking::groups(results);
    let mut text = paragraph("", &machine(results));
    for group in &groups {
        text += &heading(&title(group));
        text += &render(&TITLES, &group.iter().map(|run| (&*run.allocator, row(run, group))).collect::<Vec<_>>());
        text += &notes(group);
    }
    let allocators = ranking::grouped(results, |run| &run.allocator);
    if groups.len() > 1 && allocators.len() > 1 {
        text += &heading("Overall: times the best, by geometric mean over the workloads passed; 1.00 is the best");
        let rows: Vec<_> = allocators.iter().map(|runs| (&*runs[0].allocator, overall_row(runs, &groups))).collect();
        text += &render(&["allocator", "passed", "time per op", "p99.9", "peak RSS"], &rows);
    }
    text + "\n" + &legend(results) + &verdicts::faults_and_totals(results)
}

pub(crate) fn machine(results: &Results) -> String {
    let machine = &results.machine;
    let mut text = format!("{}, {}, {}.", machine.cpu, plural(machine.cores, "core"), machine.system);
    if let Some(harness) = results.harness {
        text += &format!(
            " Each latency includes the clock's cost of {:.0} ns, and moves in steps of {:.0} ns. The loop costs {:.1} ns an op with no allocator.",
            harness.clock_cost_ns, harness.clock_step_ns, harness.loop_cost_ns
        );
        if machine.debug_build {
            text += " This is a debug build, so its figures mean little: build with --release.";
        }
    }
    text
}

pub(crate) fn title(group: &[&Run]) -> String {
    let mut title = format!("{}, {}", group[0].workload, plural(group[0].threads, "thread"));
    if group[0].oversubscribed {
        title += " (threads outnumber cores, so waiting for one is included)";
    }
    title
}

/// Half the range of the repeats, as a share of their median.
pub(crate) fn spread(run: &Run) -> String {
    match Metric::Throughput.range(run).zip(run.ops_per_second) {
        Some(((low, high), middle)) if run.repeats.len() > 1 => format!("{:.0}%", 50.0 * (high - low) / middle),
        _ => "-".to_owned(),
    }
}

pub(crate) fn show(metric: Metric, value: f64) -> String {
    match metric {
        Metric::Throughput => show_count(value),
        Metric::Memory => show_size(value as u64),
        _ => show_nanos(value),
    }
}

fn row(run: &Run, group: &[&Run]) -> Row {
    if run.verdict != Verdict::Pass {
        return Row::Words(verdicts::in_a_few_words(run));
    }
    let dash = || "-".to_owned();
    let ranked = |metric: Metric| {
        let leads = group.len() > 1 && metric.leaders(group).iter().any(|leader| std::ptr::eq(*leader, run));
        Figure {
            text: metric.of(run).map_or_else(dash, |value| show(metric, value)),
            mark: if leads { '*' } else { ' ' },
        }
    };
    Row::Figures(vec![
        ranked(Metric::Throughput),
        spread(run).into(),
        ranked(Metric::P50),
        ranked(Metric::P99),
        ranked(Metric::P999),
        ranked(Metric::P9999),
        run.all_calls_ns.as_ref().map_or_else(dash, |latency| show_nanos(latency.max as f64)).into(),
        ranked(Metric::Memory),
        run.fragmentation.map_or_else(dash, |share| format!("{:.0}%", 100.0 * share)).into(),
        Figure { text: show_count(run.ops as f64), mark: if run.stopped_at_budget { '~' } else { ' ' } },
    ])
}

fn notes(group: &[&Run]) -> String {
    let fill = |run: &&Run| {
        let percent = 100.0 * run.peak_live_bytes as f64 / run.heap_bytes? as f64;
        let failed = show_count(run.failed_allocations as f64);
        (run.failed_allocations > 0).then(|| format!("{} {percent:.0}% ({failed})", run.allocator))
    };
    let fills: Vec<String> = group.iter().filter_map(fill).collect();
    let mut text = String::new();
    if !fills.is_empty() {
        text += &paragraph("  ", &format!("Peak fill of the heap (and failed requests): {}.", fills.join(", ")));
    }
    text + &verdicts::warnings(group)
}

fn overall_row(runs: &[&Run], groups: &[Vec<&Run>]) -> Row {
    let passed = runs.iter().filter(|run| run.verdict == Verdict::Pass).count();
    let mean =
        |metric| ranking::overall(groups, &runs[0].allocator, metric).map_or("-".to_owned(), three_digits).into();
    Row::Figures(vec![
        format!("{passed}/{}", runs.len()).into(),
        mean(Metric::Throughput),
        mean(Metric::P999),
        mean(Metric::Memory),
    ])
}

fn legend(results: &Results) -> String {
    let mut text = paragraph(
        "* ",
        "The best, or tied with it within the spread (±) of the repeats. Latencies are over all calls.",
    );
    if results.runs.iter().any(|run| run.stopped_at_budget) {
        text += &paragraph("~ ", "Stopped at the time budget. Name a workload, or raise --budget, for longer passes.");
    }
    text
}
