//! A workload's part of the page.

use anyhow::Result;
use heapquake_driver::internal::{profile_text, show_size};
use heapquake_driver::{HeapMap, Metric, Results, Run, Verdict};
use maud::{Markup, html};

use super::parts::{self, figure, name};
use super::tail;
use crate::ranking::grouped_runs;
use crate::report::against::{self, Variable};
use crate::report::charts::{self, Colours};
use crate::report::over_time;
use crate::words::{self, FIGURE_TITLES, Scaling};

/// `runs` are the workload's cells at every thread count and every point of a sweep.
pub(super) fn section(number: usize, runs: &[&Run], results: &Results, colours: &Colours) -> Result<Markup> {
    let variables = Variable::all_in(runs);
    let mut groups = grouped_runs(runs.iter().copied(), |run| (&run.parameters, run.threads));
    for variable in variables.iter().rev() {
        let values = variable.values(runs);
        groups.sort_by_cached_key(|group| {
            values.iter().position(|value| Some(value) == variable.value(group[0]).as_ref())
        });
    }
    let floor = results.harness.map(|harness| harness.clock_cost_ns);
    Ok(html! {
        section id={ "workload-" (number) } {
            h2 { (runs[0].workload) }
            @if !runs[0].description.is_empty() { p { (runs[0].description) } }
            @for &variable in &variables { (against(variable, &variables, runs, colours)?) }
            @if let Some(scaling) = Scaling::new(runs).filter(|_| variables == [Variable::Threads]) {
                h3 { "In " (scaling.caption()) }
                (parts::table(&scaling.table(), colours))
            }
            @for group in &groups {
                h3 { @for (key, value) in &group[0].parameters { (key) "=" (value) ", " } (words::conditions(group)) }
                (table(group, colours))
                @for note in words::notes(group) { p.note { (note) } }
                @if group.iter().any(|run| run.ops_per_second.is_some()) {
                    (tail::causes(group, colours))
                    div.charts {
                        (figure(words::latency_kind(group), charts::latency(group, colours, floor)?))
                        (figure("Throughput, with the range of the repeats", charts::throughput_bars(group, colours)?))
                        (tail::charts(group, colours)?)
                        @for series in &over_time::SERIES {
                            @if let Some(chart) = over_time::chart(group, series, colours)? { (figure(series.caption, chart)) }
                        }
                        @if group.iter().any(|run| run.soak_seconds.is_none()) {
                            (figure("Resident memory (a line along the top is off the scale)", charts::memory(group, colours, |sample| sample.rss_bytes)?))
                            (figure("Live memory, on the same scale", charts::memory(group, colours, |sample| sample.live_bytes)?))
                        }
                    }
                    (heap_maps(group, colours))
                    (tail::tables(group, colours))
                }
                @if let Some(profile) = group[0].profile.as_ref().and_then(profile_text) {
                    details { summary { "The profile that was run" } pre { (profile) } }
                }
            }
        }
    })
}

/// Throughput, tail and memory against `variable`, for each combination of the others among `variables`.
fn against(variable: Variable, variables: &[Variable], runs: &[&Run], colours: &Colours) -> Result<Markup> {
    const FIGURES: [(Metric, &str, &str); 3] = [
        (Metric::Throughput, "Throughput", ", in ops per second"),
        (Metric::P999, "Tail latency (p99.9)", ""),
        (Metric::Memory, "Peak resident memory", ""),
    ];
    let conditions = |run: &Run| -> Vec<String> {
        variables.iter().filter(|&&other| other != variable).filter_map(|other| other.condition(run)).collect()
    };
    let slices = grouped_runs(runs.iter().copied(), conditions);
    Ok(html! {
        @for slice in slices.iter().filter(|slice| variable.values(slice).len() > 1) {
            div.charts.three {
                @let with: String = conditions(slice[0]).iter().map(|condition| format!("; {condition}")).collect();
                @for (metric, title, unit) in FIGURES {
                    @if let Some(chart) = against::chart(slice, variable, metric, colours)? {
                        (figure(&format!("{title} against {}{unit}{with}", variable.name()), chart))
                    }
                }
            }
        }
    })
}

fn table(group: &[&Run], colours: &Colours) -> Markup {
    html! {
        div.scroll { table.sortable {
            thead { tr { @for title in FIGURE_TITLES { th { (title) } } } }
            tbody {
                @for run in group {
                    tr data-series=(colours.hex(&run.allocator)) {
                        td { (name(&run.allocator, colours)) }
                        @if run.verdict == Verdict::Pass {
                            @for figure in words::figures(run, group) { td.best[figure.leads] data-value=[figure.value] { (figure.text) } }
                        } @else {
                            td.words.bad[run.verdict == Verdict::Fail] colspan=(FIGURE_TITLES.len() - 1) { (words::in_a_few_words(run)) }
                        }
                    }
                }
            }
        } }
    }
}

fn heap_maps(group: &[&Run], colours: &Colours) -> Markup {
    let maps: Vec<(&Run, &HeapMap)> = group.iter().filter_map(|&run| Some((run, run.heap_map.as_ref()?))).collect();
    let outline = |map: &HeapMap| {
        map.percent_live.iter().map(|percent| format!("V{}h1", 100 - percent.min(&100))).collect::<String>()
    };
    html! {
        @if !maps.is_empty() {
            figure.maps {
                figcaption { "Each bounded heap at its fullest, from its first live block to its last. Colour is live, and grey is lost to holes and headers." }
                @for (run, map) in maps {
                    @let colour = colours.hex(&run.allocator);
                    div data-series=(colour) {
                        span { (run.allocator) }
                        svg viewBox={ "0 0 " (map.percent_live.len()) " 100" } preserveAspectRatio="none" {
                            path fill=(colour) d={ "M0 100" (outline(map)) "V100z" } {}
                        }
                        span { (format!("{:.0}% of {}", 100.0 * map.live_bytes as f64 / map.bytes.max(1) as f64, show_size(map.bytes))) }
                    }
                }
            }
        }
    }
}
