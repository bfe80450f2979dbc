//! The part of the page that says where latency lies, and why the tail is slow.

use anyhow::Result;
use heapquake_driver::{Cause, Latency, Metric, Run};
use maud::{Markup, html};

use super::parts::{figure, name};
use crate::report::charts::{self, Colours};
use crate::words::{self, percent, show_count, show_nanos};

const CAUSES: [(Cause, &str); 5] = [
    (Cause::PageFaults, "page faults"),
    (Cause::SystemCall, "system calls"),
    (Cause::Waiting, "waiting"),
    (Cause::Preempted, "preempted"),
    (Cause::AllocatorCode, "own code"),
];

pub(super) fn causes(group: &[&Run], colours: &Colours) -> Markup {
    let explained: Vec<_> = group.iter().filter_map(|run| Some((run, run.tail_causes.first()?))).collect();
    html! {
        @if !explained.is_empty() {
            div.scroll { table.sortable {
                caption { "What the calls above p99.9 spent their time on" }
                thead { tr {
                    th { "allocator" } th { "p99.9" } th.words { "first cause" }
                    @for (_, title) in CAUSES { th { (title) } }
                    th.words { "system calls in a pass" }
                } }
                tbody { @for (run, first) in explained {
                    @let p99_9 = run.all_calls_ns.as_ref().map_or(0, |latency| latency.p99_9);
                    tr data-series=(colours.hex(&run.allocator)) {
                        td { (name(&run.allocator, colours)) }
                        td data-value=(p99_9) { (show_nanos(p99_9 as f64)) }
                        td.words { (words::cause(first)) }
                        @for (cause, _) in CAUSES {
                            @let shares = run.tail_causes.iter().filter(|entry| entry.cause == cause).map(|entry| entry.share);
                            @let share = shares.fold(0.0, |sum, share| sum + share);
                            td data-value=(share) { (percent(share)) }
                        }
                        td.words { (words::system_calls(run)) }
                    }
                } }
            } }
        }
    }
}

/// The charts of p99 by size and over time, for results that have them.
pub(super) fn charts(group: &[&Run], colours: &Colours) -> Result<Markup> {
    let mut bands: Vec<u64> = group.iter().flat_map(|run| &run.latency_by_size).map(|band| band.up_to).collect();
    bands.sort_unstable();
    bands.dedup();
    let sizes: Vec<String> = bands.iter().map(|&up_to| words::size_band(up_to)).collect();
    let by_size = |run: &Run| {
        let place = |up_to| bands.partition_point(|&band| band < up_to);
        run.latency_by_size.iter().filter_map(|band| Some((place(band.up_to), tail_of(&band.latency)?))).collect()
    };
    let windows = group.iter().map(|run| run.latency_over_time.len()).max().unwrap_or(0);
    let times: Vec<String> = (1..=windows).map(|window| percent(window as f64 / windows as f64)).collect();
    let over_time = |run: &Run| {
        run.latency_over_time
            .iter()
            .enumerate()
            .filter_map(|(window, latency)| Some((window, tail_of(latency)?)))
            .collect()
    };
    Ok(html! {
        @if sizes.len() > 1 {
            (figure("p99 by the size of the block", charts::latency_along("sizes up to", &sizes, group, colours, by_size)?))
        }
        @if times.len() > 1 {
            (figure("p99 over time", charts::latency_along("share of the plan played", &times, group, colours, over_time)?))
        }
    })
}

/// A slice of a pass seldom has the calls for a higher percentile than the 99th, and may lack those too.
fn tail_of(latency: &Latency) -> Option<f64> {
    const FEWEST_CALLS: u64 = 300;
    (latency.count >= FEWEST_CALLS).then_some(latency.p99 as f64)
}

fn latency_cells(latency: &Latency) -> Markup {
    let percentiles = [Metric::P50, Metric::P99, Metric::P999, Metric::P9999].map(|metric| metric.percentile(latency));
    html! {
        td data-value=(latency.count) { (show_count(latency.count as f64)) }
        @for nanos in percentiles.into_iter().chain([Some(latency.max as f64)]) {
            td data-value=[nanos] { (nanos.map_or("-".to_owned(), show_nanos)) }
        }
    }
}

/// A folded table with a row for each of the `slices` of each cell.
fn slice_table<'r>(
    summary: &str,
    title: &str,
    group: &[&'r Run],
    colours: &Colours,
    slices: impl Fn(&'r Run) -> Vec<(String, &'r Latency)>,
) -> Markup {
    html! {
        @if group.iter().any(|run| !slices(run).is_empty()) {
            details {
                summary { (summary) }
                div.scroll { table.sortable {
                    thead { tr { th { "allocator" } th { (title) } @for title in ["count", "p50", "p99", "p99.9", "p99.99", "max"] { th { (title) } } } }
                    tbody { @for run in group { @for (slice, latency) in slices(run) {
                        tr data-series=(colours.hex(&run.allocator)) {
                            td { (name(&run.allocator, colours)) } td { (slice) } (latency_cells(latency))
                        }
                    } } }
                } }
            }
        }
    }
}

pub(super) fn tables(group: &[&Run], colours: &Colours) -> Markup {
    html! {
        (slice_table("Latency of each kind of call", "call", group, colours, |run| {
            run.latency_ns.iter().map(|(call, latency)| (call.clone(), latency)).collect()
        }))
        (slice_table("Latency of each group of threads", "group", group, colours, |run| {
            run.latency_by_group.iter().map(|(group, latency)| (group.clone(), latency)).collect()
        }))
        (slice_table("Latency by size", "up to", group, colours, |run| {
            run.latency_by_size.iter().map(|band| (words::size_band(band.up_to), &band.latency)).collect()
        }))
    }
}
