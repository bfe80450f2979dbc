//! Charts of a soak's intervals.

use anyhow::Result;
use heapquake_driver::{Interval, Metric, Run};
use plotters::prelude::*;

use super::charts::{Colours, INK, SIZE, bounds, frame, label, mesh, svg};
use super::scale::Scale;
use crate::words;

/// A figure of an interval, with the metric whose unit it has.
pub(super) struct Series {
    pub(super) caption: &'static str,
    unit: Metric,
    figure: fn(&Interval) -> Option<f64>,
}

pub(super) const SERIES: [Series; 6] = [
    Series {
        caption: "Latency over time: p99",
        unit: Metric::P99,
        figure: |interval| Metric::P99.percentile(&interval.all_calls_ns),
    },
    Series {
        caption: "Latency over time: p99.9",
        unit: Metric::P999,
        figure: |interval| Metric::P999.percentile(&interval.all_calls_ns),
    },
    Series {
        caption: "Latency over time: the slowest call of each interval",
        unit: Metric::P999,
        figure: |interval| (interval.all_calls_ns.count > 0).then_some(interval.all_calls_ns.max as f64),
    },
    Series {
        caption: "Ops per second over time, with every block verified",
        unit: Metric::Throughput,
        figure: |interval| Some(interval.ops as f64 / interval.seconds),
    },
    Series {
        caption: "Resident memory over time",
        unit: Metric::Memory,
        figure: |interval| Some(interval.rss_bytes as f64),
    },
    Series {
        caption: "Live memory over time",
        unit: Metric::Memory,
        figure: |interval| Some(interval.live_bytes as f64),
    },
];

/// A line for each cell. `None` if no interval has the figure.
pub(super) fn chart(group: &[&Run], series: &Series, colours: &Colours) -> Result<Option<String>> {
    let intervals = || group.iter().flat_map(|run| &run.intervals);
    let end_of = |interval: &Interval| interval.start_seconds + interval.seconds;
    let scale = Scale::fitting(intervals().filter_map(series.figure), series.unit);
    let Some((scale, (_, end))) = scale.zip(bounds(intervals().map(end_of))) else { return Ok(None) };
    let (unit, name) = match end {
        ..=180.0 => (1.0, "seconds"),
        ..=10_800.0 => (60.0, "minutes"),
        _ => (3600.0, "hours"),
    };
    let chart = svg(SIZE, |area| {
        let mut chart = frame(area, 72).build_cartesian_2d(0.0..end / unit, scale.range())?;
        mesh!(chart, format!("{name} into the soak"))
            .x_labels(6)
            .x_label_formatter(&|at| ((at * 1e3).round() / 1e3).to_string())
            .y_labels(scale.labels())
            .y_label_formatter(&|&at| words::show(series.unit, scale.value_at(at)))
            .draw()?;
        for run in group {
            let point =
                |interval| Some((end_of(interval).clamp(0.0, end) / unit, scale.place((series.figure)(interval)?)));
            let line = run.intervals.iter().filter_map(point);
            chart.draw_series(LineSeries::new(line, colours.named(&run.allocator).stroke_width(2)))?;
        }
        Ok(())
    })?;
    Ok(Some(chart))
}
