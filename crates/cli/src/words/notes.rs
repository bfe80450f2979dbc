//! What a reader needs beside the figures.

use std::time::Duration;

use heapquake_driver::internal::{Times, show_size};
use heapquake_driver::{Coverage, Machine, Metric, Results, Run, Verdict};

use super::contention::{speeds_on_other_cores, starvation, two_speeds, waiting};
use super::figures::{show_count, show_nanos};
use super::names::plural;
use crate::ranking::{Standing, standings};

pub(crate) fn latency_kind(group: &[&Run]) -> &'static str {
    if group.iter().any(|run| run.paced_rate.is_some()) {
        "Paced latency, from when each call was due until it returned"
    } else {
        "Service time of all calls, each from its start to its return"
    }
}

/// What a reader of a group's table should know.
pub(crate) fn notes(group: &[&Run]) -> Vec<String> {
    let mut notes = Vec::new();
    if group.iter().any(|run| run.machine_was_busy) {
        let busy = "The machine was too busy to rank these, so none leads: other programs took cores that they needed.";
        notes.push(busy.to_owned());
    } else if crate::ranking::is_too_noisy(group) {
        notes.push("These figures are too noisy to rank, so none leads. The machine may have been busy.".to_owned());
    }
    let unsure = standings(Metric::Throughput, group).into_iter().filter(|(_, standing)| *standing == Standing::Unsure);
    let names: Vec<&str> = unsure.map(|(run, _)| run.allocator.as_str()).collect();
    if !names.is_empty() && group.iter().all(|run| run.soak_seconds.is_none()) {
        notes
            .push(format!("Slower than the best, but not surely; a higher --repeat tells more: {}.", names.join(", ")));
    }
    if let Some(seconds) = group.iter().find_map(|run| run.soak_seconds) {
        notes.push(format!(
            "Each figure is from one soak of about {}, in which every block was filled and checked. That is part of \
             the ops/s, and leaves the caches colder than in a plain run.",
            show_nanos(1e9 * seconds)
        ));
    }
    let mut list = |title: &str, entry_for: fn(&Run) -> Option<String>| {
        let entries: Vec<String> = group.iter().copied().filter_map(entry_for).collect();
        if !entries.is_empty() {
            notes.push(format!("{title}: {}.", entries.join(", ")));
        }
    };
    list("Partial, since they were too slow for the budget", |run| {
        run.stopped_at_budget.then(|| run.allocator.clone())
    });
    list("Memory marked ~ is not ranked, since the peak of live bytes strayed from the recording's", |run| {
        let replayed = run.replayed_peak_live_bytes.filter(|_| run.live_bytes_strayed)?;
        Some(format!("{} held {} for {}", run.allocator, show_size(replayed), show_size(run.peak_live_bytes)))
    });
    list("Requests that failed", failed_requests);
    list("Utilisation, the peak of live bytes over the heap's size", |run| {
        Some(format!("{} {:.1}%", run.allocator, 100.0 * run.utilisation?))
    });
    for (kills, recoveries) in group.iter().filter_map(|run| run.kills.zip(run.recoveries)) {
        notes.push(format!("{kills} kills, of which {recoveries} landed inside the lock and were recovered from."));
    }
    for count in group.iter().filter_map(|run| run.hand_offs).filter(|&count| count > 0) {
        let count = show_count(count as f64);
        notes.push(format!("{count} blocks went from one process to another, and each is accounted for."));
    }
    notes.extend(
        [waiting(group), starvation(group), speeds_on_other_cores(group), two_speeds(group)].into_iter().flatten(),
    );
    let mut warnings: Vec<&String> = Vec::new();
    for warning in group.iter().flat_map(|run| &run.warnings) {
        if !warnings.contains(&warning) {
            warnings.push(warning);
            let names = group.iter().filter(|run| run.warnings.contains(warning)).map(|run| run.allocator.as_str());
            notes.push(format!("{}: {warning}.", names.collect::<Vec<_>>().join(", ")));
        }
    }
    notes
}

/// How many of a cell's requests failed and how full its heap was, if any did.
fn failed_requests(run: &Run) -> Option<String> {
    let fill = run.heap_size.map(|bytes| format!(" at {:.0}% full", 100.0 * run.peak_live_bytes as f64 / bytes as f64));
    let failed = show_count(run.failed_allocations as f64);
    (run.failed_allocations > 0).then(|| format!("{} {failed}{}", run.allocator, fill.unwrap_or_default()))
}

/// A sentence on the allocator's share of the time, unless the program was too short to tell.
pub(crate) fn allocators_share(Times { program, allocator }: Times) -> Option<String> {
    // A shorter program is mostly its own start, and the recorder's.
    const LEAST: Duration = Duration::from_millis(10);
    let percent = (100.0 * allocator.div_duration_f64(program)).min(100.0);
    let share = if percent < 1.0 { "under 1%".to_owned() } else { format!("about {percent:.0}%") };
    let meaning = if percent < 5.0 { ", so a faster one can hardly matter" } else { "" };
    let whole = show_nanos(program.as_nanos() as f64);
    (program >= LEAST)
        .then(|| format!("The allocator took {share} of the program's {whole} of processor time{meaning}."))
}

pub(crate) fn share_reached(Coverage { reached, reachable, .. }: &Coverage) -> String {
    let percent = reached.saturating_mul(100) / reachable.max(&1);
    format!("{percent}% of the code that its entry points can lead to ({reached} of {reachable} basic blocks).")
}

/// How far the check of one allocator went: what was not tried, and the code that was reached.
pub(crate) fn extent_of_check(results: &Results, runs: &[&Run]) -> Vec<String> {
    const MOST_NAMES: usize = 12;
    let mut reasons: Vec<(&str, Vec<&str>)> = Vec::new();
    for (run, reason) in runs.iter().filter_map(|run| Some((run, run.reason.as_deref()?))) {
        match reasons.iter_mut().find(|(known, _)| *known == reason) {
            Some((_, names)) => names.push(&run.workload),
            None => reasons.push((reason, vec![&run.workload])),
        }
    }
    let mut lines: Vec<String> =
        reasons.iter().map(|(reason, names)| format!("Not tried: {} ({reason}).", names.join(", "))).collect();
    for coverage in results.coverage.iter().filter(|coverage| coverage.allocator == runs[0].allocator) {
        let names = &coverage.unreached_functions;
        let mut line = format!("Coverage: {}", share_reached(coverage));
        if !names.is_empty() {
            let more = if names.len() > MOST_NAMES { ", and more that the result lists" } else { "" };
            line += &format!(
                " {} never ran: {}{more}.",
                plural(names.len(), "function"),
                names[..names.len().min(MOST_NAMES)].join(", ")
            );
        }
        lines.push(line);
    }
    lines
}

pub(crate) fn legend(results: &Results) -> String {
    let mut text = "± is half the range of the repeats, kept is what stays resident once every block is freed, and frag is the share of the peak RSS that is not live. Faults are page faults. Latencies are over all calls".to_owned();
    text += match results.runs.iter().any(|run| run.paced_rate.is_some()) {
        true => "; where they are paced they count from when a call was due, and elsewhere from its start.",
        false => ", and are service times: from a call's start to its return.",
    };
    if results.runs.iter().any(|run| run.evenness.is_some()) {
        text += " Even is the calls of the least advanced thread over those of the most advanced, and waiting is the share of their time that threads spent on a lock.";
    }
    if results.runs.iter().any(|run| run.stopped_at_budget) {
        text += " ~ marks a partial row, which stopped at the time budget and is not ranked: raise --budget for it.";
    }
    text
}

pub(crate) fn totals(results: &Results) -> String {
    let count = |verdict| results.runs.iter().filter(|run| run.verdict == verdict).count();
    let early = if results.interrupted { " Interrupted: these are the ones that had finished." } else { "" };
    format!(
        "Verdicts: {} pass, {} fail, {} skipped.{early}",
        count(Verdict::Pass),
        count(Verdict::Fail),
        count(Verdict::Skipped)
    )
}

pub(crate) fn hardware(machine: &Machine) -> String {
    format!("{}, {}, {}.", machine.cpu, plural(machine.cores, "core"), machine.system)
}

pub(crate) fn machine(results: &Results) -> String {
    let machine = &results.machine;
    let mut text = hardware(machine);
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
