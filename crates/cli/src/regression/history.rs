//! Following each figure across many results, and finding where it surely changed.

use std::collections::HashMap;

use heapquake_driver::{Estimator, Judgement, Metric, Results, Run, Verdict};
use rayon::prelude::*;

use super::changes::{Change, FIGURES};
use super::stored::Gate;
use crate::words;

/// A smaller change is not looked for. It is the same as for two stored results.
const THRESHOLD: f64 = 0.1;
/// A change is judged on at most this many results on each side.
const WINDOW: usize = 24;
/// What tells a figure's own scatter from one result to the next: the results that it takes, a percentile of the
/// distances between neighbours, and that percentile for normal values, in standard deviations. The higher one sees
/// a figure that keeps jumping between two levels.
const SCATTER_QUANTILES: [(usize, usize, f64); 2] = [(8, 50, 0.954), (24, 80, 1.812)];
/// A change must exceed this many deviations of that scatter, since so many places are looked at.
const DEVIATIONS: f64 = 5.0;

/// One cell of one result.
#[derive(Clone, Copy)]
pub(crate) struct Point<'r> {
    /// The index of the result.
    pub(crate) result: usize,
    pub(crate) run: &'r Run,
}

pub(crate) enum News {
    Figure(Change),
    Verdict { has_failed: bool, text: String },
}

/// Something that happened to a cell between two results.
pub(crate) struct Event<'r> {
    /// The last result from before it.
    pub(crate) since: usize,
    pub(crate) at: Point<'r>,
    pub(crate) news: News,
}

/// One allocator on one workload at one thread count, in each result that has it.
pub(crate) struct Series<'r> {
    pub(crate) points: Vec<Point<'r>>,
    pub(crate) events: Vec<Event<'r>>,
}

pub(crate) struct History<'r> {
    /// In order of time.
    pub(crate) results: &'r [Results],
    pub(crate) series: Vec<Series<'r>>,
    /// Whether a cell was measured under conditions that differ, across which nothing is judged.
    pub(crate) has_breaks: bool,
}

impl Event<'_> {
    pub(crate) fn is_worse(&self) -> bool {
        match &self.news {
            News::Figure(change) => change.verdict == Judgement::Worse,
            News::Verdict { has_failed, .. } => *has_failed,
        }
    }
}

impl<'r> Series<'r> {
    /// A cell that stands for it by its names. There is at least one.
    pub(crate) fn cell(&self) -> &'r Run {
        self.points[0].run
    }

    pub(crate) fn change_at(&self, result: usize, metric: Metric) -> Option<&Change> {
        self.events.iter().filter(|event| event.at.result == result).find_map(|event| match &event.news {
            News::Figure(change) if change.metric == metric => Some(change),
            _ => None,
        })
    }
}

/// The points with the same `key`, in the order of their first appearance.
fn classes<'r, K: std::hash::Hash + Eq>(
    points: impl Iterator<Item = Point<'r>>,
    key: impl Fn(Point<'r>) -> K,
) -> Vec<Vec<Point<'r>>> {
    let (mut places, mut classes) = (HashMap::new(), Vec::<Vec<Point>>::new());
    for point in points {
        let place = *places.entry(key(point)).or_insert(classes.len());
        if place == classes.len() {
            classes.push(Vec::new());
        }
        classes[place].push(point);
    }
    classes
}

impl<'r> History<'r> {
    pub(crate) fn new(results: &'r [Results]) -> Self {
        let points = results.iter().enumerate().flat_map(|(result, one)| {
            one.runs.iter().filter(|run| run.verdict != Verdict::Skipped).map(move |run| Point { result, run })
        });
        let cells = classes(points, |point| words::cell_key(point.run));
        let places: usize = cells.iter().map(|points| points.len() - 1).sum();
        let estimator = Estimator::new().shared_among(FIGURES.len() * places);
        let follow = |points: Vec<Point<'r>>| {
            let measured = points.iter().copied().filter(|point| point.run.ops_per_second.is_some());
            let comparable = classes(measured, |Point { result, run }| {
                let Results { machine, method, .. } = &results[result];
                (&machine.cpu, machine.cores, machine.debug_build, method, &run.definition)
            });
            let mut events = verdict_events(&points);
            for points in &comparable {
                events.extend(FIGURES.into_iter().flat_map(|metric| steps(results, points, metric, estimator)));
            }
            (Series { points, events }, comparable.len() > 1)
        };
        let (series, breaks): (Vec<Series>, Vec<bool>) = cells.into_par_iter().map(follow).unzip();
        Self { results, series, has_breaks: breaks.contains(&true) }
    }

    /// The events of each result that has any, the newest result first. Within one, faults come first, and then
    /// the changes from the largest loss to the largest gain.
    pub(crate) fn events_by_result(&self) -> Vec<Vec<&Event<'r>>> {
        let loss = |event: &Event| match &event.news {
            News::Figure(change) => change.cost.ratio,
            News::Verdict { .. } => f64::MAX,
        };
        let mut events: Vec<&Event> = self.series.iter().flat_map(|series| &series.events).collect();
        events.sort_by(|one, other| other.at.result.cmp(&one.at.result).then(loss(other).total_cmp(&loss(one))));
        events.chunk_by(|one, other| one.at.result == other.at.result).map(<[_]>::to_vec).collect()
    }
}

fn verdict_events<'r>(points: &[Point<'r>]) -> Vec<Event<'r>> {
    let event = |pair: &[Point<'r>]| {
        let has_failed = pair[1].run.verdict == Verdict::Fail;
        let text = if has_failed { words::in_a_few_words(pair[1].run) } else { "it passes again".to_owned() };
        Event { since: pair[0].result, at: pair[1], news: News::Verdict { has_failed, text } }
    };
    points.windows(2).filter(|pair| pair[0].run.verdict != pair[1].run.verdict).map(event).collect()
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The standard deviation of `logs` about their level, from the differences between neighbours, which a few steps
/// hardly affect.
fn scatter(logs: &[f64]) -> f64 {
    let mut distances: Vec<f64> = logs.windows(2).map(|pair| (pair[1] - pair[0]).abs()).collect();
    distances.sort_by(f64::total_cmp);
    let known = SCATTER_QUANTILES.iter().filter(|&&(least_results, ..)| logs.len() >= least_results);
    let deviations = known.map(|&(_, percent, normal)| distances[distances.len() * percent / 100] / normal);
    deviations.fold(0.0, f64::max)
}

/// The end of the stretch from `start` that stays nearer to its own mean than half of its way from `old_level`.
fn end_of_level(logs: &[f64], start: usize, old_level: f64) -> usize {
    let last = logs.len().min(start + WINDOW);
    let leaves = |&next: &usize| {
        let level = mean(&logs[start..next]);
        (logs[next] - level).abs() > (level - old_level).abs() / 2.0
    };
    (start + 1..last).find(leaves).unwrap_or(last)
}

/// Where `logs`, of which there are two or more, divide best into two levels.
fn best_split(logs: &[f64]) -> usize {
    let gain = |split: usize| {
        let (before, after) = logs.split_at(split);
        (mean(after) - mean(before)).powi(2) * (before.len() * after.len()) as f64
    };
    (1..logs.len()).max_by(|&one, &other| gain(one).total_cmp(&gain(other))).unwrap_or(1)
}

/// Goes through the results in order. Where one leaves the level of those before it, the results that stay at the new
/// level are judged against those.
fn steps<'r>(results: &[Results], points: &[Point<'r>], metric: Metric, estimator: Estimator) -> Vec<Event<'r>> {
    let with_log = |&point: &Point<'r>| {
        let is_sound = !point.run.stopped_at_budget && (metric != Metric::Memory || !point.run.live_bytes_strayed);
        Some((point, metric.of(point.run).filter(|&figure| is_sound && figure > 0.0)?.ln()))
    };
    let (points, logs): (Vec<Point>, Vec<f64>) = points.iter().filter_map(with_log).unzip();
    let scatter = scatter(&logs);
    let judge = |start: usize, split: usize, end: usize| {
        let counts = [split - start, end - split].map(|count| count as f64);
        let noise = DEVIATIONS * scatter * (1.0 / counts[0] + 1.0 / counts[1]).sqrt();
        let levels = [mean(&logs[start..split]), mean(&logs[split..end])];
        if (levels[1] - levels[0]).abs() <= noise.max(THRESHOLD.ln_1p()) {
            return None;
        }
        let window = &points[start..end];
        let runs: Vec<&Run> = window.iter().map(|point| point.run).collect();
        let gate = Gate::new(THRESHOLD, window.iter().map(|point| &results[point.result]));
        let change =
            gate.step(estimator, metric, runs.split_at(split - start).into(), levels.map(f64::exp), noise.exp());
        change.filter(|change| matches!(change.verdict, Judgement::Better | Judgement::Worse))
    };

    let (mut events, mut level_start) = (Vec::new(), 0);
    for next in 1..logs.len() {
        if next <= level_start {
            continue;
        }
        let start = level_start.max(next.saturating_sub(WINDOW));
        let end = end_of_level(&logs, next, mean(&logs[start..next]));
        let Some(change) = judge(start, next, end) else { continue };
        // Noise may have hidden the first results of the new level, or made the last of the old look like them.
        let best = start + best_split(&logs[start..end]);
        let (split, change) = judge(start, best, end).map_or((next, change), |change| (best, change));
        events.push(Event { since: points[split - 1].result, at: points[split], news: News::Figure(change) });
        level_start = split;
    }
    events
}
