//! Columns of figures beside a column of names, within the terminal's width.

use anstyle::{AnsiColor, Style};
use heapquake_driver::internal::printable;

use super::{paragraph, width};
use crate::words::Figure;

const BEST: Style = AnsiColor::Green.on_default().bold();
const HEADING: Style = Style::new().bold();

/// Where a table is too wide, these columns go, in this order. The result and the page have them all.
const DISPENSABLE: [&str; 11] =
    ["ops", "frag", "p99.99", "p50", "CPU/op", "max", "kept", "faults", "null returns", "base", "plans"];
/// Columns go before a name of up to this length is given a line of its own.
const USUAL_NAME: usize = 14;

pub(crate) enum Row {
    Figures(Vec<Figure>),
    /// Words in place of the figures.
    Words(String),
}

pub(crate) fn heading(text: &str) -> String {
    format!("\n{HEADING}{}{HEADING:#}\n", paragraph("", text).trim_end())
}

/// `titles` starts with that of the names. A name too long for its column gets a line of its own.
pub(crate) fn render(titles: &[&str], rows: &[(&str, Row)]) -> String {
    let length = |text: &str| text.chars().count();
    let mut widths: Vec<usize> = titles[1..].iter().map(|title| length(title)).collect();
    for (_, row) in rows {
        if let Row::Figures(figures) = row {
            widths.iter_mut().zip(figures).for_each(|(width, figure)| *width = length(&figure.text).max(*width));
        }
    }
    let name_width = rows.iter().map(|(name, _)| length(name).min(USUAL_NAME)).fold(length(titles[0]), usize::max);
    let used = |widths: &[usize]| widths.iter().filter(|&&width| width > 0).map(|width| width + 2).sum::<usize>();
    for column in DISPENSABLE.iter().filter_map(|title| titles[1..].iter().position(|other| other == title)) {
        if name_width + used(&widths) > width() {
            widths[column] = 0;
        }
    }
    let room = width().saturating_sub(used(&widths));
    let names =
        rows.iter().map(|(name, _)| length(name)).filter(|&len| len <= room).fold(length(titles[0]), usize::max);

    let line = |name: &str, figures: &[Figure]| {
        let columns =
            figures.iter().zip(&widths).filter(|&(_, &width)| width > 0).map(|(Figure { text, leads, .. }, width)| {
                let (style, mark) = if *leads { (BEST, '*') } else { (Style::new(), ' ') };
                format!(" {style}{text:>width$}{style:#}{mark}")
            });
        format!("{name:names$}{}", columns.collect::<String>()).trim_end().to_owned() + "\n"
    };
    let mut text = line(titles[0], &titles[1..].iter().map(|&title| title.to_owned().into()).collect::<Vec<_>>());
    for (name, row) in rows {
        let mut name = printable(name);
        if length(&name) > names {
            text += &paragraph("", &std::mem::take(&mut name));
        }
        text += &match row {
            Row::Figures(figures) => line(&name, figures),
            Row::Words(words) => paragraph(&format!("{name:names$} "), words),
        };
    }
    text
}
