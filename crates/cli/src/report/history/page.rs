//! A history as one self-contained page.

use anyhow::Result;
use heapquake_driver::{Judgement, Metric};
use maud::{Markup, PreEscaped, html};

use super::chart::chart;
use super::tables::{self, FIGURES, LEGEND};
use crate::regression::{History, Series};
use crate::report::charts::Colours;
use crate::report::html::parts::name;
use crate::report::html::{document, key};
use crate::words;

const CHARTS: [(Metric, &str); 3] = [
    (Metric::Throughput, "Throughput, in ops per second"),
    (Metric::P999, "Tail latency (p99.9)"),
    (Metric::Memory, "Peak resident memory"),
];

pub(super) fn page(history: &History) -> Result<String> {
    let groups = tables::groups(history);
    let mut colours = Colours(Vec::new());
    for allocator in groups.iter().flatten().map(|series| series.cell().allocator.as_str()) {
        if !colours.0.contains(&allocator) {
            colours.0.push(allocator);
        }
    }
    let sections = groups.iter().map(|group| section(history, group, &colours)).collect::<Result<Vec<_>>>()?;
    let (entries, earlier) = tables::entries(history);
    let body = html! {
        p.totals { (tables::headline(history)) }
        @for warning in tables::warnings(history) { p.warning { (warning) } }
        @if !entries.is_empty() { h2 { "Changes, the newest first" } }
        @for entry in &entries {
            h3 { (entry.title) }
            ul.events { @for (is_worse, cell, news) in &entry.lines { li { (cell) ": " span.bad[*is_worse] { (news) } } } }
            @if let Some(rest) = &entry.rest { p.note { (rest) } }
        }
        @if let Some(earlier) = earlier { p { (earlier) } }
        @if !sections.is_empty() { div { (key(&colours)) @for section in &sections { (section) } } }
        h2 { "Machine and method" }
        @if let Some(last) = history.results.last() { p { "The newest result is from: " (words::hardware(&last.machine)) } }
        p { (LEGEND) " A ring on a line marks one. Where there are many results, a line follows the median of each few." }
    };
    Ok(document(&format!("history of {}", words::plural(history.results.len(), "result")), body))
}

fn section(history: &History, group: &[&Series], colours: &Colours) -> Result<Markup> {
    let columns = tables::columns(group);
    Ok(html! {
        section {
            h2 { (words::workload_name(group[0].cell())) }
            div.charts.three {
                @for (metric, caption) in CHARTS {
                    @if let Some(chart) = chart(history, group, metric, colours)? {
                        figure { figcaption { (caption) } (PreEscaped(chart)) }
                    }
                }
            }
            details {
                summary { "The figures of the first result and the latest ones" }
                div.scroll { table {
                    thead { tr {
                        th { "allocator" } th { "figure" }
                        @for &result in &columns { th { (words::result_name(&history.results[result])) } }
                    } }
                    tbody { @for series in group { @for (metric, title) in FIGURES {
                        @let allocator = &series.cell().allocator;
                        tr data-series=(colours.hex(allocator)) {
                            td { (name(allocator, colours)) } td { (title) }
                            @for &result in &columns {
                                @let (text, verdict) = tables::figure(series, metric, result);
                                td.bad[verdict == Some(Judgement::Worse)].best[verdict == Some(Judgement::Better)] { (text) }
                            }
                        }
                    } } }
                } }
            }
        }
    })
}
