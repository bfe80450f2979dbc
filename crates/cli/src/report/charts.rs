//! The charts, as SVG. The page finds an allocator's lines by their colour, so no two share one.

use anyhow::{Context, Result};
use heapquake_driver::internal::{decode_histogram, printable, show_size};
use heapquake_driver::{MemorySample, Metric, Results, Run};
use plotters::coord::Shift;
use plotters::prelude::*;

use crate::ranking;
use crate::trial::Trial;
use crate::words::{self, show_count, show_nanos};

pub(super) const SIZE: (u32, u32) = (480, 320);
/// These read on white and on black alike.
pub(super) const INK: RGBColor = RGBColor(0x7a, 0x80, 0x88);
#[rustfmt::skip]
const PALETTE: [u32; 20] = [
    0x2f7ed8, 0xf28c28, 0x2ca02c, 0xe0383e, 0x9467d8, 0x17b8cf, 0xe377c2, 0xa8a81c,
    0x9c6644, 0x00897b, 0xc2188f, 0x8aa5e6, 0x7cc96b, 0xf0a08c, 0x5a55c8, 0xd4b25a,
    0x5f7480, 0xb34700, 0x3ddbb0, 0x8a3fa0,
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// The allocators in the order of their colours.
pub(super) struct Colours<'r>(pub(super) Vec<&'r str>);

impl<'r> Colours<'r> {
    pub(super) fn new(results: &'r Results) -> Self {
        Self(ranking::grouped(results, |run| &run.allocator).iter().map(|runs| runs[0].allocator.as_str()).collect())
    }

    /// Past the palette, its colours come again with their last bits changed.
    fn code(&self, allocator: &str) -> u32 {
        let index = self.0.iter().position(|&name| name == allocator).unwrap_or(0);
        PALETTE[index % PALETTE.len()] ^ ((index / PALETTE.len()) as u32 & 0xffff)
    }

    fn of(&self, run: &Run) -> RGBColor {
        self.named(&run.allocator)
    }

    pub(super) fn named(&self, allocator: &str) -> RGBColor {
        let [_, red, green, blue] = self.code(allocator).to_be_bytes();
        RGBColor(red, green, blue)
    }

    /// As the charts write it.
    pub(super) fn hex(&self, allocator: &str) -> String {
        format!("#{:06X}", self.code(allocator))
    }
}

pub(super) fn label() -> TextStyle<'static> {
    ("sans-serif", 15).into_font().color(&INK)
}

pub(super) fn svg(size: (u32, u32), draw: impl FnOnce(&Area) -> Result<()>) -> Result<String> {
    let mut text = String::new();
    let area = SVGBackend::with_string(&mut text, size).into_drawing_area();
    draw(&area)?;
    area.present()?;
    drop(area);
    Ok(text)
}

pub(super) fn frame<'a, 'b>(area: &'a Area<'b>, left: u32) -> ChartBuilder<'a, 'static, SVGBackend<'b>> {
    let mut builder = ChartBuilder::on(area);
    builder.margin(8).margin_right(30).x_label_area_size(42).y_label_area_size(left);
    builder
}

/// The grid and the labels, the same in every chart.
macro_rules! mesh {
    ($chart:expr, $title:expr) => {
        $chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(INK.mix(0.2))
            .axis_style(INK)
            .label_style(label())
            .x_desc($title)
    };
}
pub(super) use mesh;

/// The bounds of values that are positive and finite, as a log axis needs.
pub(super) fn bounds(values: impl Iterator<Item = f64>) -> Option<(f64, f64)> {
    let sane = values.filter(|value| (1e-9..1e18).contains(value));
    sane.fold(None, |found, value| {
        Some(found.map_or((value, value), |(low, high): (f64, f64)| (low.min(value), high.max(value))))
    })
}

/// Latency against the number of nines in the percentile, for as long as calls lie beyond it.
fn curve(run: &Run) -> Option<Vec<(f64, f64)>> {
    let histogram = decode_histogram(&run.all_calls_ns.as_ref()?.histogram)?;
    let nines =
        (3..=40).map(|tenths| f64::from(tenths) / 10.0).filter(|&nines| 10f64.powf(nines) <= histogram.len() as f64);
    Some(nines.map(|nines| (nines, histogram.value_at_quantile(1.0 - 10f64.powf(-nines)).max(1) as f64)).collect())
}

fn draw_latency(area: &Area, group: &[&Run], colours: &Colours, floor: Option<f64>) -> Result<()> {
    let curves: Vec<_> = group.iter().filter_map(|run| Some((colours.of(run), curve(run)?))).collect();
    let floor = floor.filter(|&floor| floor >= 1.0);
    let (low, high) =
        bounds(curves.iter().flat_map(|(_, curve)| curve).map(|point| point.1).chain(floor)).unwrap_or((10.0, 100.0));
    let mut chart =
        frame(area, 62).build_cartesian_2d(0.3..4.001, (low * 0.6..high.max(10.0 * low) * 1.3).log_scale())?;
    let percentile = |nines: &f64| ["p50", "p90", "p99", "p99.9", "p99.99"][*nines as usize % 5].to_owned();
    mesh!(chart, "percentile, from p50")
        .x_labels(4)
        .x_label_formatter(&percentile)
        .y_labels(8)
        .y_label_formatter(&|&nanos| show_nanos(nanos))
        .draw()?;
    if let Some(floor) = floor {
        chart.draw_series(DashedLineSeries::new([(0.3, floor), (4.0, floor)], 4, 4, INK.into()))?;
        chart.draw_series([EmptyElement::at((3.05, floor)) + Text::new("the clock's floor", (0, -15), label())])?;
    }
    for (colour, curve) in curves {
        chart.draw_series(LineSeries::new(curve, colour.stroke_width(2)))?;
    }
    Ok(())
}

pub(super) fn latency(group: &[&Run], colours: &Colours, floor: Option<f64>) -> Result<String> {
    svg(SIZE, |area| draw_latency(area, group, colours, floor))
}

/// A line of latencies for each cell. `points` gives each with its place among the `labels`.
pub(super) fn latency_along(
    title: &str,
    labels: &[String],
    group: &[&Run],
    colours: &Colours,
    points: impl Fn(&Run) -> Vec<(usize, f64)>,
) -> Result<String> {
    let lines: Vec<_> = group.iter().map(|run| (colours.of(run), points(run))).collect();
    let (low, high) = bounds(lines.iter().flat_map(|(_, line)| line).map(|point| point.1)).unwrap_or((10.0, 100.0));
    svg(SIZE, |area| {
        let mut chart = frame(area, 62)
            .build_cartesian_2d(-0.2..labels.len() as f64 - 0.8, (low * 0.6..high.max(10.0 * low) * 1.3).log_scale())?;
        let label_at = |at: &f64| labels.get(*at as usize).filter(|_| at.fract() == 0.0).cloned().unwrap_or_default();
        mesh!(chart, title)
            .x_labels(labels.len().min(6))
            .x_label_formatter(&label_at)
            .y_labels(8)
            .y_label_formatter(&|&nanos| show_nanos(nanos))
            .draw()?;
        for (colour, line) in lines {
            let line = line.into_iter().map(|(place, nanos)| (place as f64, nanos.max(1.0)));
            chart.draw_series(LineSeries::new(line, colour.filled().stroke_width(2)).point_size(2))?;
        }
        Ok(())
    })
}

/// A cell with its lowest, median and highest throughput.
fn throughputs<'r>(runs: &[&'r Run]) -> Vec<(&'r Run, [f64; 3])> {
    let figures = |run: &Run| {
        ranking::range(Metric::Throughput, run).zip(run.ops_per_second).map(|((low, high), middle)| [low, middle, high])
    };
    let sane = |figures: &[f64; 3]| figures.iter().all(|figure| (1e-9..1e18).contains(figure));
    runs.iter().filter_map(|&run| Some((run, figures(run).filter(sane)?))).collect()
}

/// A bar for each allocator, where there is one thread count.
pub(super) fn throughput_bars(group: &[&Run], colours: &Colours) -> Result<String> {
    let mut cells = throughputs(group);
    cells.sort_by(|one, other| one.1[1].total_cmp(&other.1[1]));
    let high = bounds(cells.iter().map(|(_, figures)| figures[2])).map_or(1.0, |(_, high)| high);
    svg((SIZE.0, SIZE.1.max(60 + 17 * cells.len() as u32)), |area| {
        let mut chart = frame(area, 122).build_cartesian_2d(0.0..high * 1.03, -0.5..cells.len().max(1) as f64 - 0.5)?;
        mesh!(chart, "ops per second")
            .disable_y_mesh()
            .y_labels(0)
            .x_labels(5)
            .x_label_formatter(&|&rate| show_count(rate))
            .draw()?;
        for (row, &(run, [low, middle, high])) in (0..).map(f64::from).zip(&cells) {
            chart.draw_series([Rectangle::new([(0.0, row - 0.35), (middle, row + 0.35)], colours.of(run).filled())])?;
            chart.draw_series([PathElement::new([(low, row), (high, row)], INK.stroke_width(2))])?;
            let (x, y) = chart.backend_coord(&(0.0, row));
            let ending = plotters::style::text_anchor::Pos::new(
                plotters::style::text_anchor::HPos::Right,
                plotters::style::text_anchor::VPos::Center,
            );
            area.draw_text(&shortened(&run.allocator), &label().pos(ending), (x - 6, y))?;
        }
        Ok(())
    })
}

/// The end of a long name is what tells one path or spec from the next.
pub(super) fn shortened(name: &str) -> String {
    const SHOWN: usize = 18;
    let letters: Vec<char> = printable(name).chars().collect();
    if letters.len() <= SHOWN {
        letters.iter().collect()
    } else {
        ['…'].iter().chain(&letters[letters.len() + 1 - SHOWN..]).collect()
    }
}

/// The resident memory of a program under each allocator, if the result has it.
pub(super) fn memory_over_time(trial: &Trial, colours: &Colours) -> Result<Option<String>> {
    let timelines: Vec<_> =
        trial.runs.iter().filter_map(|run| Some((&run.allocator, run.timeline.as_ref()?))).collect();
    let samples = || timelines.iter().flat_map(|(_, timeline)| &timeline.samples);
    let Some((_, end)) = bounds(samples().map(|sample| sample.seconds)) else { return Ok(None) };
    let top = 1.05 * bounds(samples().map(|sample| sample.rss_bytes as f64)).map_or(1.0, |(_, high)| high);
    let unit = 1024f64.powf((top.log2() / 10.0).floor().max(0.0));
    let chart = svg(SIZE, |area| {
        let mut chart = frame(area, 72).build_cartesian_2d(0.0..end, 0.0..top / unit)?;
        mesh!(chart, if trial.idle_seconds.is_some() { "since the client started" } else { "since the start" })
            .x_labels(6)
            .x_label_formatter(&|seconds| show_nanos(1e9 * seconds))
            .y_labels(6)
            .y_label_formatter(&|units| show_size((units * unit) as u64))
            .draw()?;
        for (allocator, timeline) in &timelines {
            let colour = colours.named(allocator);
            let points = timeline
                .samples
                .iter()
                .map(|sample| (sample.seconds.clamp(0.0, end), (sample.rss_bytes as f64).min(top) / unit));
            let stop = points.clone().find(|&(seconds, _)| seconds >= timeline.load_seconds);
            chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?;
            chart.draw_series(stop.map(|point| Circle::new(point, 4, colour.filled())))?;
        }
        Ok(())
    })?;
    Ok(Some(chart))
}

/// `bytes` against the ops played. All charts of one group have one scale, so that they can be compared.
pub(super) fn memory(group: &[&Run], colours: &Colours, bytes: fn(&MemorySample) -> u64) -> Result<String> {
    let samples = || group.iter().flat_map(|run| &run.timeline);
    // Results of the first method have only the time.
    let has_ops = samples().any(|sample| sample.ops > 0);
    let place = |sample: &MemorySample| if has_ops { sample.ops as f64 } else { sample.seconds * 1e3 };
    let end = bounds(samples().map(place)).map_or(1.0, |(_, end)| end);
    let (low, high) =
        bounds(samples().map(|sample| sample.rss_bytes.max(sample.live_bytes) as f64)).unwrap_or((1.0, 1.0));
    // One heap that takes far more than the rest must not flatten them.
    let peaks = group.iter().filter_map(|run| {
        run.timeline.iter().map(|sample| sample.rss_bytes.max(sample.live_bytes) as f64).reduce(f64::max)
    });
    let top = heapquake_driver::internal::median(peaks).map_or(high, |usual| high.min(3.0 * usual)).max(low) * 1.05;
    let unit = 1024f64.powf((top.log2() / 10.0).floor().max(0.0));
    svg(SIZE, |area| {
        let mut chart = frame(area, 72).build_cartesian_2d(0.0..end, 0.0..top / unit)?;
        let tick = |&at: &f64| if has_ops { show_count(at) } else { format!("{}", (at * 1e3).round() / 1e3) };
        mesh!(chart, if has_ops { "ops played, the warm-up included" } else { "ms into the verifying pass" })
            .x_labels(6)
            .x_label_formatter(&tick)
            .y_labels(6)
            .y_label_formatter(&|units| show_size((units * unit) as u64))
            .draw()?;
        for run in group {
            let points = run
                .timeline
                .iter()
                .map(|sample| (place(sample).clamp(0.0, end), (bytes(sample) as f64).min(top) / unit));
            chart.draw_series(LineSeries::new(points, colours.of(run).stroke_width(2)))?;
        }
        Ok(())
    })
}

/// The first workload's latency, with a title and a key of its own.
pub(super) fn standalone(results: &Results) -> Result<String> {
    let groups = ranking::groups(results);
    let group = groups
        .iter()
        .find(|group| group.iter().any(|run| curve(run).is_some()))
        .context("these results hold no latencies")?;
    let colours = Colours::new(results);
    svg((820, 400), |area| {
        let area = area.titled(&printable(&format!("Latency of all calls: {}", words::group_title(group))), label())?;
        let (chart, key) = area.split_horizontally(650);
        draw_latency(&chart, group, &colours, results.harness.map(|harness| harness.clock_cost_ns))?;
        for (top, run) in (12..).step_by(21).zip(group.iter().filter(|run| curve(run).is_some())) {
            key.draw(&Rectangle::new([(0, top + 4), (18, top + 8)], colours.of(run).filled()))?;
            key.draw_text(&shortened(&run.allocator), &label(), (26, top))?;
        }
        Ok(())
    })
}
