//! One self-contained page.

pub(super) mod parts;
pub(super) mod step;
mod tail;
mod workload;

use anyhow::Result;
use heapquake_driver::{Results, Run, Verdict};
use maud::{Markup, PreEscaped, html};

use self::parts::{name, styled_document, table};
use super::charts::Colours;
use super::scatter;
use crate::ranking::{self, RANKED};
use crate::words;

pub(super) fn page(results: &Results) -> Result<String> {
    let colours = Colours::new(results);
    let is_measured = |runs: &Vec<&Run>| runs.iter().any(|run| run.ops_per_second.is_some());
    let workloads: Vec<_> = ranking::grouped(results, |run| &run.workload).into_iter().filter(is_measured).collect();
    let sections =
        workloads.iter().enumerate().map(|(number, runs)| workload::section(number, runs, results, &colours));
    let sections = sections.collect::<Result<Vec<_>>>()?;
    let overall = overall_ranking(results, &colours)?;
    let body = html! {
        p.totals.bad[results.runs.iter().any(|run| run.verdict == Verdict::Fail)] { (words::totals(results)) }
        (faults(results))
        @if !sections.is_empty() { (overall) (leaders(results, &workloads)) }
        (verdicts(results, &colours))
        @if !sections.is_empty() {
            div {
                (key(&colours))
                @for section in &sections { (section) }
            }
        }
        (coverage(results))
        (method(results))
    };
    Ok(document(&words::totals(results), body))
}

pub(super) fn document(title: &str, body: Markup) -> String {
    styled_document(title, "", body)
}

pub(super) fn key(colours: &Colours) -> Markup {
    html! {
        nav #key aria-label="Allocators to show" {
            @for allocator in &colours.0 {
                button type="button" aria-pressed="true" data-colour=(colours.hex(allocator))
                    title="Click to hide or show; double-click to show only this" { (name(allocator, colours)) }
            }
            button #all type="button" { "show all" }
        }
    }
}

fn faults(results: &Results) -> Markup {
    html! {
        @for (run, fault) in results.runs.iter().filter_map(|run| Some((run, run.fault.as_ref()?))) {
            section.fault {
                h2 { (fault.kind) ": " (words::cell_name(run)) }
                p { (fault.message) }
                @if !fault.stack.is_empty() { pre { (fault.stack.join("\n")) } }
                @if let Some(reason) = &fault.no_script { p { "It has no script: " (reason) "." } }
                @if let Some(shrunk) = &fault.shrunk {
                    @if let Some(schedule) = &shrunk.schedule { p { (schedule) "." } }
                    p { "It " (shrunk.to_string().lines().next().unwrap_or_default().replacen("shrunk", "shrinks", 1)) ":" }
                    pre { (shrunk.script) }
                    @if let Some(script) = &fault.reproducer { pre { (words::replay_command(run, script, shrunk)) } }
                    @if let Some(program) = &shrunk.c_program { details { summary { "As a C program" } pre { (program) } } }
                } @else if let Some(script) = &fault.reproducer {
                    pre { (script) }
                }
                @if let Some(command) = &fault.command { p { "To run it all again:" } pre { (command) } }
                @if let Some(workaround) = &fault.workaround { p { "The check went on, and " (workaround) "." } }
                @if let Some(option) = &fault.accept { p { "To accept it: " code { (option) } } }
            }
        }
    }
}

fn coverage(results: &Results) -> Markup {
    html! {
        @if !results.coverage.is_empty() { h2 { "Coverage" } }
        @for coverage in &results.coverage {
            p { (coverage.allocator) ": " (words::share_reached(coverage)) }
            @if !coverage.unreached_functions.is_empty() {
                details {
                    summary { (words::plural(coverage.unreached_functions.len(), "function")) " never ran" }
                    pre { (coverage.unreached_functions.join("\n")) }
                }
            }
        }
    }
}

/// One ranking, and speed against memory.
fn overall_ranking(results: &Results, colours: &Colours) -> Result<Markup> {
    let overall = ranking::overall(results);
    let chart = scatter::speed_against_memory(&overall, colours)?;
    Ok(html! {
        h2 { (words::overall_title(&overall)) }
        @for warning in words::overall_warnings(&overall) { p.warning { (warning) } }
        @if !overall.placed.is_empty() {
            div.answer {
                (table(&words::overall_table(&overall), colours))
                @if let Some(chart) = chart { figure { figcaption { "Speed against memory. The best corner is the lower left." } (PreEscaped(chart)) } }
            }
        }
        @for note in words::overall_notes(&overall) { p { (note) } }
        @if let Some(by_threads) = words::overall_by_threads(&overall) {
            h3 { "At each thread count by itself, in times the best" }
            (table(&by_threads, colours))
        }
    })
}

fn leaders(results: &Results, workloads: &[Vec<&Run>]) -> Markup {
    let section_of = |run: &Run| workloads.iter().position(|runs| runs[0].workload == run.workload);
    html! {
        h2 { "Who leads" }
        div.scroll { table.words {
            thead { tr { th { "workload" } th { "throughput" } th { "tail latency (p99.9)" } th { "memory" } } }
            tbody {
                @for group in ranking::groups(results) {
                    @if let Some(number) = section_of(group[0]) {
                        tr {
                            td { a href={ "#workload-" (number) } { (words::workload_name(group[0])) } br; span.note { (group[0].description) } }
                            @for metric in RANKED { td { (words::leaders(metric, &group)) } }
                        }
                    }
                }
            }
        } }
    }
}

fn verdicts(results: &Results, colours: &Colours) -> Markup {
    html! {
        h2 { "Verdicts" }
        div.scroll { table.sortable {
            thead { tr {
                th { "allocator" } th { "pass" } th { "fail" } th { "skipped" }
                th { "ops verified" }
            } }
            tbody {
                @for runs in ranking::grouped(results, |run| &run.allocator) {
                    @let allocator = &runs[0].allocator;
                    tr {
                        td { (name(allocator, colours)) }
                        @for verdict in [Verdict::Pass, Verdict::Fail, Verdict::Skipped] {
                            @let count = runs.iter().filter(|run| run.verdict == verdict).count();
                            td.bad[verdict == Verdict::Fail && count > 0] data-value=(count) { (count) }
                        }
                        @let ops = runs.iter().map(|run| run.verified_ops as f64).sum::<f64>();
                        td data-value=(ops) { (words::show_count(ops)) }
                    }
                }
            }
        } }
        details {
            summary { "Every allocator on every workload" }
            ul { @for run in &results.runs { li { (words::cell_name(run)) ": " (words::in_a_few_words(run)) } } }
        }
    }
}

fn method(results: &Results) -> Markup {
    html! {
        h2 { "Machine and method" }
        p { (words::machine(results)) " Transparent huge pages: " (results.machine.huge_pages) "." }
        p {
            "A cell is one allocator on one workload at one thread count. Each is first verified: every byte of every block, and the whole heap at barriers. "
            "Throughput is then measured with no clock in the loop, and latency and memory in a pass of their own. "
            @if results.method > 1 { "Every allocator plays the same ops, after the same warm-up, and the latencies are those of all repeats together. " }
            @if results.method > 2 { "A quick allocator plays them again until it has been timed for 20 ms, and its memory is judged on the first time through. " }
            "Every pass is a fresh process, and the repeats of the allocators are interleaved. "
            "Figures are medians over the repeats, and intervals run from the lowest repeat to the highest. "
            "Cells tie when they are within 3%, or within 30% with intervals that overlap. A heap that turned requests down does not lead."
        }
        p { (words::legend(results)) }
        @for note in &results.notes { p.note { (note) } }
        p { "Heapquake " (results.version) ", method " (results.method) ", " (results.started) @if let Some(label) = &results.label { ", " (label) } }
        pre { (results.command) }
    }
}
