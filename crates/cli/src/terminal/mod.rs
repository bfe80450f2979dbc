//! What people read in a terminal or a pipe.

pub(crate) mod changes;
pub(crate) mod comparison;
pub(crate) mod progress;
pub(crate) mod table;
pub(crate) mod verdicts;

use std::io::{ErrorKind, Write};

use anyhow::{Context, Result};

pub(crate) const WIDTH: usize = 100;

/// Writes text to standard output, without its colours in a pipe.
pub(crate) fn print(text: &str) -> Result<()> {
    write_out(anstream::stdout(), text.as_bytes())
}

/// Writes data to standard output, exactly as it is.
pub(crate) fn print_data(text: &str) -> Result<()> {
    write_out(std::io::stdout(), text.as_bytes())
}

fn write_out(mut out: impl Write, bytes: &[u8]) -> Result<()> {
    unless_closed(out.write_all(bytes).and_then(|()| out.flush()))
}

/// A reader that has gone, such as `head`, is no error.
pub(crate) fn unless_closed(written: std::io::Result<()>) -> Result<()> {
    match written {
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
