//! Charts of one figure against whatever a workload's cells vary: the threads, or a key of a sweep.

use anyhow::Result;
use heapquake_driver::internal::{parse_count, parse_duration, parse_size, printable};
use heapquake_driver::{Metric, Run};
use plotters::prelude::*;

use super::charts::{Colours, INK, SIZE, frame, label, mesh, svg};
use super::scale::Scale;
use crate::ranking;
use crate::words::{self, plural};

/// Something in which the cells of a workload differ.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Variable<'r> {
    Threads,
    Parameter(&'r str),
}

impl<'r> Variable<'r> {
    /// All that take more than one value in `runs`. Threads that only follow from a parameter are not among them.
    pub(super) fn all_in(runs: &[&'r Run]) -> Vec<Self> {
        let mut keys: Vec<&str> = runs.iter().flat_map(|run| run.parameters.keys()).map(String::as_str).collect();
        keys.sort_unstable();
        keys.dedup();
        let differ_in_threads =
            |one: &&Run| runs.iter().any(|other| one.parameters == other.parameters && one.threads != other.threads);
        let threads = runs.iter().any(differ_in_threads).then_some(Self::Threads);
        keys.into_iter()
            .map(Self::Parameter)
            .chain(threads)
            .filter(|variable| variable.values(runs).len() > 1)
            .collect()
    }

    pub(super) fn name(self) -> &'r str {
        match self {
            Self::Threads => "threads",
            Self::Parameter(key) => key,
        }
    }

    pub(super) fn value(self, run: &Run) -> Option<String> {
        match self {
            Self::Threads => Some(run.threads.to_string()),
            Self::Parameter(key) => run.parameters.get(key).cloned(),
        }
    }

    /// Its value in `run`, in words.
    pub(super) fn condition(self, run: &Run) -> Option<String> {
        match self {
            Self::Threads => Some(plural(run.threads, "thread")),
            Self::Parameter(key) => Some(format!("{key}={}", self.value(run)?)),
        }
    }

    /// Its values in `runs`: ascending if all are amounts, and otherwise as they were typed.
    pub(super) fn values(self, runs: &[&Run]) -> Vec<String> {
        let mut values = Vec::new();
        for value in runs.iter().filter_map(|run| self.value(run)) {
            if !values.contains(&value) {
                values.push(value);
            }
        }
        let readers: [fn(&str) -> Option<f64>; 4] = [
            |text| text.strip_suffix('%').map_or(text.parse().ok(), |digits| Some(digits.parse::<f64>().ok()? / 100.0)),
            |text| Some(parse_count(text).ok()? as f64),
            |text| Some(parse_size(text).ok()? as f64),
            |text| Some(parse_duration(text).ok()?.as_secs_f64()),
        ];
        if let Some(read) = readers.into_iter().find(|read| values.iter().all(|value| read(value).is_some())) {
            values.sort_by(|one, other| read(one).unwrap_or(0.0).total_cmp(&read(other).unwrap_or(0.0)));
        }
        values
    }
}

/// A cell's place on the chart, with the lowest, the median and the highest of its repeats.
struct Point<'r> {
    run: &'r Run,
    place: f64,
    figures: [f64; 3],
}

/// A line for each allocator. `runs` differ in nothing but the allocator and `variable`, whose values are spaced evenly.
pub(super) fn chart(runs: &[&Run], variable: Variable, metric: Metric, colours: &Colours) -> Result<Option<String>> {
    let values = variable.values(runs);
    let point = |&run| {
        let place = values.iter().position(|value| Some(value) == variable.value(run).as_ref())? as f64;
        let (low, high) = ranking::range(metric, run)?;
        let middle = metric.of(run).filter(|_| metric != Metric::Memory || !run.live_bytes_strayed)?;
        Some(Point { run, place, figures: [low, middle, high] })
    };
    let mut points: Vec<Point> = runs.iter().filter_map(point).collect();
    points.sort_by(|one, other| one.place.total_cmp(&other.place));
    let Some(scale) = Scale::fitting(points.iter().flat_map(|point| point.figures), metric) else { return Ok(None) };
    let chart = svg(SIZE, |area| {
        let mut chart = frame(area, 72).build_cartesian_2d(-0.2..values.len() as f64 - 0.8, scale.range())?;
        let room = 56 / values.len().min(8);
        let tick = |at: &f64| {
            let value = values.get(at.round() as usize).filter(|_| (at - at.round()).abs() < 1e-6);
            value.map(|value| abridged(value, room)).unwrap_or_default()
        };
        mesh!(chart, printable(variable.name()))
            .x_labels(values.len().min(8))
            .x_label_formatter(&tick)
            .y_labels(scale.labels())
            .y_label_formatter(&|&at| words::show(metric, scale.value_at(at)))
            .draw()?;
        for &allocator in &colours.0 {
            let own = || points.iter().filter(|point| point.run.allocator == allocator);
            let colour = colours.named(allocator);
            let line = own().map(|point| (point.place, scale.place(point.figures[1])));
            chart.draw_series(LineSeries::new(line, colour.stroke_width(2)))?;
            chart.draw_series(own().map(|point| {
                let [low, middle, high] = point.figures.map(|figure| scale.place(figure));
                ErrorBar::new_vertical(point.place, low, middle, high, colour.filled(), 6)
            }))?;
        }
        Ok(())
    })?;
    Ok(Some(chart))
}

/// The start and the end of `value`, in at most `room` letters.
pub(super) fn abridged(value: &str, room: usize) -> String {
    let letters: Vec<char> = printable(value).chars().collect();
    if letters.len() <= room {
        return letters.iter().collect();
    }
    let (start, end) = (room / 2, letters.len() + room / 2 + 1 - room);
    letters[..start].iter().chain(&['…']).chain(&letters[end..]).collect()
}
