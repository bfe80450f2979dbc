//! The chart of speed against memory, with each allocator's name beside its point.

use anyhow::Result;
use heapquake_driver::internal::three_digits;
use plotters::prelude::*;

use super::charts::{Colours, INK, SIZE, frame, label, mesh, shortened, svg};
use crate::ranking::{Overall, Placed};

const LINE_HEIGHT: i32 = 15;
const LETTER_WIDTH: i32 = 7;
/// An axis spans at least this many doublings.
const SHORTEST_AXIS: f64 = 0.2;

/// Where a name is written, in pixels.
struct Label {
    left: i32,
    width: i32,
    y: i32,
}

impl Label {
    fn overlaps(&self, other: &Self) -> bool {
        (self.y - other.y).abs() < LINE_HEIGHT
            && self.left < other.left + other.width
            && other.left < self.left + self.width
    }

    /// Moves the label up or down to the nearest place where it covers none of `others`, if there is one.
    fn clear_of(self, others: &[Self]) -> Self {
        const STEP: i32 = 4;
        const TOP_MARGIN: i32 = 8;
        let shifts = (0..SIZE.1 as i32).map(|step| (step + 1) / 2 * if step % 2 == 0 { STEP } else { -STEP });
        let is_clear = |label: &Self| label.y > TOP_MARGIN && !others.iter().any(|other| label.overlaps(other));
        shifts.map(|shift| Self { y: self.y + shift, ..self }).find(is_clear).unwrap_or(self)
    }
}

/// Returns `None` with fewer than two points. The axes hold the logarithms of the ratios.
pub(super) fn speed_against_memory(overall: &Overall, colours: &Colours) -> Result<Option<String>> {
    let point = |Placed { allocator, ratios: [time, _, memory], .. }: &Placed| {
        Some((allocator.to_string(), memory.as_ref()?.log2(), time.as_ref()?.log2()))
    };
    let points: Vec<_> = overall.placed.iter().filter_map(point).collect();
    if points.len() < 2 {
        return Ok(None);
    }
    let right = points.iter().map(|&(_, memory, _)| memory).fold(SHORTEST_AXIS, f64::max);
    let top = points.iter().map(|&(_, _, time)| time).fold(SHORTEST_AXIS, f64::max);
    let chart = svg(SIZE, |area| {
        let mut chart = frame(area, 72).build_cartesian_2d(-0.06 * right..1.5 * right, -0.06 * top..1.1 * top)?;
        let times = |log: &f64| three_digits(log.exp2()) + "×";
        mesh!(chart, "peak memory")
            .y_desc("time per op")
            .x_labels(5)
            .y_labels(6)
            .x_label_formatter(&times)
            .y_label_formatter(&times)
            .draw()?;
        let mut labels = Vec::new();
        for (name, memory, time) in &points {
            let colour = colours.named(name);
            let (x, y) = chart.backend_coord(&(*memory, *time));
            let text = shortened(name);
            let place = Label { left: x + 9, width: LETTER_WIDTH * text.chars().count() as i32, y }.clear_of(&labels);
            area.draw(&Circle::new((x, y), 5, colour.filled()))?;
            area.draw(&PathElement::new([(x, y), (place.left - 1, place.y)], colour))?;
            area.draw_text(&text, &label(), (place.left, place.y - 6))?;
            labels.push(place);
        }
        Ok(())
    })?;
    Ok(Some(chart))
}
