//! What the page and the Markdown of a history say. Its length does not grow with the number of results.

use heapquake_driver::internal::three_digits;
use heapquake_driver::{Judgement, Metric, Verdict};

use crate::regression::{Event, History, News, Series};
use crate::words::{self, plural, result_name};

pub(super) const FIGURES: [(Metric, &str); 4] =
    [(Metric::Throughput, "ops/s"), (Metric::P99, "p99"), (Metric::P999, "p99.9"), (Metric::Memory, "peak RSS")];
pub(super) const LEGEND: &str = "A change is marked if it is surely there and over 10%, or 50% for p99.9. It is judged on \
     up to 24 results on each side, and allows for the machine's speed and for the figure's own scatter.";

const MOST_RESULTS_WITH_EVENTS: usize = 25;
const MOST_EVENTS_IN_A_RESULT: usize = 6;
const MOST_COLUMNS: usize = 6;

pub(super) fn headline(history: &History) -> String {
    let events = || history.series.iter().flat_map(|series| &series.events);
    let (all, worse) = (events().count(), events().filter(|event| event.is_worse()).count());
    let changes = match all {
        0 => "No change is sure.".to_owned(),
        _ => format!("{}: {worse} for the worse, and {} for the better.", plural(all, "sure change"), all - worse),
    };
    match history.results {
        [first, .., last] => {
            format!(
                "{} results, from {} to {}. {changes}",
                history.results.len(),
                result_name(first),
                result_name(last)
            )
        }
        _ => "There is one result, so nothing has changed yet.".to_owned(),
    }
}

pub(super) fn warnings(history: &History) -> Vec<String> {
    let mut warnings = Vec::new();
    if history.has_breaks {
        let text = "Some results differ in the processor, the method or a workload's definition. Each is judged only \
                    against its like, so a line may jump with no mark.";
        warnings.push(text.to_owned());
    }
    let busy = history.results.iter().filter(|results| results.runs.iter().any(|run| run.machine_was_busy)).count();
    if busy > 0 {
        warnings.push(format!("The machine was busy during {}, so less is sure there.", plural(busy, "result")));
    }
    warnings
}

/// The events of one result.
pub(super) struct Entry {
    pub(super) title: String,
    /// Whether each is for the worse, its cell, and what happened.
    pub(super) lines: Vec<(bool, String, String)>,
    /// What is left out.
    pub(super) rest: Option<String>,
}

fn what_happened(event: &Event) -> String {
    let change = match &event.news {
        News::Verdict { text, .. } => return text.clone(),
        News::Figure(change) => change,
    };
    let [base, new] = [change.base, change.new].map(|figure| words::show(change.metric, figure));
    let interval =
        change.interval.map(|ends| format!(" ({})", ends.map(three_digits).join(" to "))).unwrap_or_default();
    let verdict = if event.is_worse() { "worse" } else { "better" };
    format!("{} is {verdict}: {base} → {new}, {}×{interval}", change.figure, three_digits(change.ratio))
}

/// The newest results that have events, and a sentence on any others.
pub(super) fn entries(history: &History) -> (Vec<Entry>, Option<String>) {
    let entry = |events: &Vec<&Event>| {
        let (results, first) = (history.results, events[0]);
        let (shown, rest) = events.split_at(events.len().min(MOST_EVENTS_IN_A_RESULT));
        let worse = rest.iter().filter(|event| event.is_worse()).count();
        let line = |event: &&Event| (event.is_worse(), words::cell_name(event.at.run), what_happened(event));
        Entry {
            title: format!(
                "{}, after {}",
                words::dated_name(&results[first.at.result]),
                result_name(&results[first.since])
            ),
            lines: shown.iter().map(line).collect(),
            rest: (!rest.is_empty()).then(|| format!("And {} more, {worse} of them for the worse.", rest.len())),
        }
    };
    let all = history.events_by_result();
    let earlier = all.len().saturating_sub(MOST_RESULTS_WITH_EVENTS);
    let rest =
        format!("There are changes in {} too. The CSV and the JSON list all.", plural(earlier, "earlier result"));
    (all.iter().take(MOST_RESULTS_WITH_EVENTS).map(entry).collect(), (earlier > 0).then_some(rest))
}

/// The series of each workload at each thread count, of those that have figures.
pub(super) fn groups<'h, 'r>(history: &'h History<'r>) -> Vec<Vec<&'h Series<'r>>> {
    let mut groups: Vec<Vec<&Series>> = Vec::new();
    let has_figures = |series: &&Series| series.points.iter().any(|point| point.run.ops_per_second.is_some());
    for series in history.series.iter().filter(has_figures) {
        let name = words::workload_name(series.cell());
        match groups.iter_mut().find(|group| words::workload_name(group[0].cell()) == name) {
            Some(group) => group.push(series),
            None => groups.push(vec![series]),
        }
    }
    groups
}

/// The results that a group's table has a column for: its first, and its latest ones.
pub(super) fn columns(group: &[&Series]) -> Vec<usize> {
    let mut results: Vec<usize> = group.iter().flat_map(|series| &series.points).map(|point| point.result).collect();
    results.sort_unstable();
    results.dedup();
    if results.len() > MOST_COLUMNS {
        results.drain(1..=results.len() - MOST_COLUMNS);
    }
    results
}

/// A figure in one result, and the verdict on it if it has surely changed there.
pub(super) fn figure(series: &Series, metric: Metric, result: usize) -> (String, Option<Judgement>) {
    let run = series.points.iter().find(|point| point.result == result).map(|point| point.run);
    let verdict = series.change_at(result, metric).map(|change| change.verdict);
    let text = match run.map(|run| (run, metric.of(run))) {
        Some((run, Some(value))) => {
            let partial = if run.stopped_at_budget { "~" } else { "" };
            let mark = verdict.map_or("", |verdict| if verdict == Judgement::Worse { " worse" } else { " better" });
            format!("{partial}{}{mark}", words::show(metric, value))
        }
        Some((run, None)) if run.verdict == Verdict::Fail => "FAIL".to_owned(),
        _ => "-".to_owned(),
    };
    (text, verdict)
}
