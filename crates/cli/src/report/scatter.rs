//! The chart of speed against memory, with each allocator's name beside its point.

use anyhow::Result;
use heapquake_driver::internal::three_digits;
use plotters::prelude::*;

use super::charts::{Colours, INK, SIZE, frame, label, mesh, shortened, svg};
use crate::ranking::Overall;

const LINE_HEIGHT: i32 = 15;
const LETTER_WIDTH: i32 = 7;

/// `None` with fewer than two points. The axes hold the logarithms of the ratios.
pub(super) fn speed_against_memory(overall: &Overall, colours: &Colours) -> Result<Option<String>> {
    let point = |(name, [time, _, memory]): &(&str, [Option<f64>; 3])| {
        Some((name.to_string(), memory.as_ref()?.log2(), time.as_ref()?.log2()))
    };
    let points: Vec<_> = overall.placed.iter().filter_map(point).collect();
    if points.len() < 2 {
        return Ok(None);
    }
    let (right, top) =
        points.iter().fold((0.2f64, 0.2f64), |(right, top), point| (right.max(point.1), top.max(point.2)));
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
        // Each name has its left end, its width and its height.
        let mut names: Vec<(i32, i32, i32)> = Vec::new();
        for (name, memory, time) in &points {
            let (colour, (x, y)) = (colours.named(name), chart.backend_coord(&(*memory, *time)));
            let (text, left) = (shortened(name), x + 9);
            let width = LETTER_WIDTH * text.chars().count() as i32;
            let is_free = |&height: &i32| {
                let covers = |&(other, its_width, its_height): &(i32, i32, i32)| {
                    (height - its_height).abs() < LINE_HEIGHT && left < other + its_width && other < left + width
                };
                height > 8 && !names.iter().any(covers)
            };
            let mut nearest_first =
                (0..SIZE.1 as i32).map(|step| y + (step + 1) / 2 * if step % 2 == 0 { 4 } else { -4 });
            let height = nearest_first.find(is_free).unwrap_or(y);
            names.push((left, width, height));
            area.draw(&Circle::new((x, y), 5, colour.filled()))?;
            area.draw(&PathElement::new([(x, y), (left - 1, height)], colour))?;
            area.draw_text(&text, &label(), (left, height - 6))?;
        }
        Ok(())
    })?;
    Ok(Some(chart))
}
