//! One figure across results, with a line for each allocator and a ring at each sure change.

use anyhow::Result;
use heapquake_driver::Metric;
use heapquake_driver::internal::median;
use plotters::prelude::*;

use crate::regression::{History, News, Series};
use crate::report::against::abridged;
use crate::report::charts::{Colours, INK, SIZE, frame, label, mesh, svg};
use crate::report::scale::Scale;
use crate::words;

/// A line has about this many points at most, so that a page of any number of results stays small.
const MOST_POINTS: usize = 100;
/// Up to this many results, each has a dot.
const MOST_DOTS: usize = 20;
const MOST_RINGS_ON_A_LINE: usize = 20;
const TICKS: usize = 4;
const TICK_LETTERS: usize = 11;

/// The figure against the result's index, with the median of every `step` results.
fn line(series: &Series, metric: Metric, step: usize) -> Vec<(f64, f64)> {
    let stretches = series.points.chunk_by(|one, other| one.result / step == other.result / step);
    let point = |points: &[crate::regression::Point]| {
        let middle = points[0].result.midpoint(points[points.len() - 1].result);
        Some((middle as f64, median(points.iter().filter_map(|point| metric.of(point.run)))?))
    };
    stretches.filter_map(point).collect()
}

fn rings(series: &Series, metric: Metric) -> Vec<(f64, f64)> {
    let rings = series.events.iter().rev().filter_map(|event| match &event.news {
        News::Figure(change) if change.metric == metric => Some((event.at.result as f64, change.new)),
        _ => None,
    });
    rings.take(MOST_RINGS_ON_A_LINE).collect()
}

pub(super) fn chart(history: &History, group: &[&Series], metric: Metric, colours: &Colours) -> Result<Option<String>> {
    let count = history.results.len();
    let step = count.div_ceil(MOST_POINTS);
    let marks =
        |series: &&Series| (colours.named(&series.cell().allocator), line(series, metric, step), rings(series, metric));
    let lines: Vec<_> = group.iter().map(marks).collect();
    let figures = lines.iter().flat_map(|(_, line, rings)| line.iter().chain(rings)).map(|&(_, figure)| figure);
    let Some(scale) = Scale::fitting(figures, metric) else { return Ok(None) };
    let tick = |at: &f64| {
        // A round number of results has a tick just after the last.
        let index = (at.round() as usize).min(count - 1);
        let result = history.results.get(index).filter(|_| (at - at.round()).abs() < 1e-6);
        result.map(|result| abridged(&words::short_name(result), TICK_LETTERS)).unwrap_or_default()
    };
    let chart = svg(SIZE, |area| {
        let margin = 0.04 * count as f64;
        let mut chart = frame(area, 72).build_cartesian_2d(-margin..count as f64 - 1.0 + margin, scale.range())?;
        mesh!(chart, "results, in order of time")
            .x_labels(TICKS.min(count))
            .x_label_formatter(&tick)
            .y_labels(scale.labels())
            .y_label_formatter(&|&at| words::show(metric, scale.value_at(at)))
            .draw()?;
        let placed = |&(result, figure): &(f64, f64)| (result, scale.place(figure));
        for (colour, line, rings) in &lines {
            chart.draw_series(LineSeries::new(line.iter().map(placed), colour.stroke_width(2)))?;
            if count <= MOST_DOTS {
                chart.draw_series(line.iter().map(|point| Circle::new(placed(point), 3, colour.filled())))?;
            }
            chart.draw_series(rings.iter().map(|point| Circle::new(placed(point), 8, colour.stroke_width(3))))?;
        }
        Ok(())
    })?;
    Ok(Some(chart))
}
