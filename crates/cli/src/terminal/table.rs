//! Columns of figures beside a column of names, within the terminal's width.

use anstyle::{AnsiColor, Style};
use heapquake_driver::internal::printable;

use super::{WIDTH, paragraph};
use crate::words::Figure;

const BEST: Style = AnsiColor::Green.on_default().bold();
const HEADING: Style = Style::new().bold();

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
    let room = WIDTH.saturating_sub(widths.iter().map(|width| width + 2).sum());
    let names =
        rows.iter().map(|(name, _)| length(name)).filter(|&len| len <= room).fold(length(titles[0]), usize::max);

    let line = |name: &str, figures: &[Figure]| {
        let columns = figures.iter().zip(&widths).map(|(Figure { text, leads, .. }, width)| {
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
