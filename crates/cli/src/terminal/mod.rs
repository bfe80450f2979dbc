//! What people read in a terminal or a pipe.

pub(crate) mod comparison;
pub(crate) mod progress;
pub(crate) mod table;
pub(crate) mod verdicts;

use std::io::{ErrorKind, Write};

use anyhow::{Context, Result};
use heapquake_driver::internal::three_digits;

pub(crate) const WIDTH: usize = 100;

/// Writes text to standard output, without its colours in a pipe.
pub(crate) fn print(text: &str) -> Result<()> {
    write_out(anstream::stdout(), text.as_bytes())
}

/// Writes data to standard output, exactly as it is.
pub(crate) fn print_data(text: &str) -> Result<()> {
    write_out(std::io::stdout(), text.as_bytes())
}

/// A reader that has gone, such as `head`, is no error.
fn write_out(mut out: impl Write, bytes: &[u8]) -> Result<()> {
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// Writes a line to standard error.
pub(crate) fn note(text: &str) {
    _ = writeln!(anstream::stderr(), "{text}");
}

/// Wraps a paragraph, with `first` before its first line and as many spaces before the others.
pub(crate) fn paragraph(first: &str, text: &str) -> String {
    let rest = " ".repeat(first.chars().count());
    let options = textwrap::Options::new(WIDTH).initial_indent(first).subsequent_indent(&rest);
    let text = heapquake_driver::internal::printable(text);
    textwrap::fill(&text, options.word_splitter(textwrap::WordSplitter::NoHyphenation)) + "\n"
}

pub(crate) fn show_nanos(nanos: f64) -> String {
    match nanos {
        ..999.5 => format!("{nanos:.0}ns"),
        999.5..999_500.0 => format!("{}µs", three_digits(nanos / 1e3)),
        999_500.0..999_500_000.0 => format!("{}ms", three_digits(nanos / 1e6)),
        _ => format!("{}s", three_digits(nanos / 1e9)),
    }
}

pub(crate) fn show_count(count: f64) -> String {
    match count {
        ..999.5 => format!("{count:.0}"),
        999.5..999_500.0 => format!("{}k", three_digits(count / 1e3)),
        999_500.0..999_500_000.0 => format!("{}M", three_digits(count / 1e6)),
        _ => format!("{}G", three_digits(count / 1e9)),
    }
}

pub(crate) fn plural(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
