//! Columns of figures beside a column of names, within the terminal's width.

use anstyle::{AnsiColor, Style};
use heapquake_driver::internal::printable;

use super::{paragraph, width};
use crate::words::{Figure, Table};

const BEST: Style = AnsiColor::Green.on_default().bold();
const HEADING: Style = Style::new().bold();

/// Where a table is too wide, these columns go, in this order. The result and the page have them all.
const DISPENSABLE: [&str; 15] = [
    "ops",
    "frag",
    "p99.99",
    "p50",
    "CPU/op",
    "max",
    "kept",
    "faults",
    "even",
    "null returns",
    "base",
    "plans",
    "waiting",
    "p99",
    "peak RSS",
];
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

/// Renders a table whose first `essential` columns must all be shown. If they do not fit in a line, the table is cut
/// into several, and the last has the remaining columns too.
pub(crate) fn render_in_parts(Table { titles, mut rows }: Table, essential: usize) -> String {
    /// The room for the names, and for p99.9.
    const OTHERS: usize = USUAL_NAME + 8;
    let figures = rows.iter().flat_map(|(_, figures)| &figures[..essential]);
    let widest = figures.map(|figure| figure.text.chars().count() + 2).max().unwrap_or(1);
    let parts = essential.div_ceil((width().saturating_sub(OTHERS) / widest).max(1)).max(1);
    let (mut titles, mut text) = (titles.iter().map(String::as_str).collect::<Vec<_>>(), Vec::new());
    for part in 1..=parts {
        let columns = if part < parts { essential.div_ceil(parts) } else { titles.len() - 1 };
        let own_titles: Vec<&str> = [titles[0]].into_iter().chain(titles.drain(1..=columns)).collect();
        let own_rows = rows.iter_mut().map(|(name, figures)| (*name, Row::Figures(figures.drain(..columns).collect())));
        text.push(render(&own_titles, &own_rows.collect::<Vec<_>>()));
    }
    text.join("\n")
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
