//! What people read in a terminal or a pipe.

pub(crate) mod changes;
pub(crate) mod comparison;
pub(crate) mod description;
pub(crate) mod misuse;
pub(crate) mod progress;
pub(crate) mod table;
pub(crate) mod trial;
pub(crate) mod verdicts;

use std::io::{ErrorKind, Write};

use anyhow::{Context, Result};

/// The width of the terminal, or `COLUMNS`, or else one that suits a log.
pub(crate) fn width() -> usize {
    const FOR_A_LOG: usize = 100;
    const NARROWEST: usize = 40;
    const WIDEST: usize = 132;
    static WIDTH: std::sync::OnceLock<usize> = std::sync::OnceLock::new();
    *WIDTH.get_or_init(|| {
        let of_the_terminal =
            rustix::termios::tcgetwinsize(std::io::stdout()).ok().map(|size| usize::from(size.ws_col));
        let stated = || std::env::var("COLUMNS").ok()?.trim().parse().ok();
        of_the_terminal.filter(|&columns| columns > 0).or_else(stated).unwrap_or(FOR_A_LOG).clamp(NARROWEST, WIDEST)
    })
}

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
    let options = textwrap::Options::new(width()).initial_indent(first).subsequent_indent(&rest);
    let text = heapquake_driver::internal::printable(text);
    textwrap::fill(&text, options.word_splitter(textwrap::WordSplitter::NoHyphenation)) + "\n"
}
