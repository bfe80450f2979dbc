//! Reading a text trace a line at a time, without holding it in memory.

use std::io::{BufRead, Read};

use super::blocks::{Blocks, MAX_OPERATIONS, Oddity};
use super::entry::Entry;
use super::output::Sink;
use super::words::Words;
use crate::input::InputError;

/// For formats that hold a program's output, or the names of its functions.
pub(super) const LONG_LINE: usize = 1 << 20;
const MAX_BLANK_LINES: u64 = 1 << 20;
const MAX_BLANK_BYTES: usize = 128 << 20;

pub(super) trait LineParser {
    const FORMAT: &str;
    const MAX_LINE: usize = 16 << 10;
    /// How many entries are read before they are applied.
    const BATCH: usize = 256;

    fn line(&mut self, words: Words) -> Result<Entry, String>;

    /// The thread of the last line.
    fn thread(&self) -> u32 {
        0
    }

    /// Whether the last line wanted another after it.
    fn is_midway(&self) -> bool {
        false
    }
}

/// Passes each line to `visit`, with its number and its end.
fn each_line(
    mut input: impl BufRead,
    max_line: usize,
    mut visit: impl FnMut(usize, &[u8]) -> Result<(), InputError>,
) -> Result<(), InputError> {
    let (mut number, mut straddling) = (1, Vec::new());
    loop {
        // Whole lines are read where they lie in the buffer. Only the one at its end is copied.
        let (buffer, mut start) = (input.fill_buf().map_err(|error| InputError::at_line(number, error))?, 0);
        for end in memchr::memchr_iter(b'\n', buffer) {
            visit(number, &buffer[start..=end])?;
            (start, number) = (end + 1, number + 1);
        }
        input.consume(start);
        straddling.clear();
        match input.by_ref().take(max_line as u64).read_until(b'\n', &mut straddling) {
            Ok(0) => return Ok(()),
            Ok(_) => visit(number, &straddling)?,
            Err(error) => return Err(InputError::at_line(number, error)),
        }
        number += 1;
    }
}

/// Entries that wait to be applied, each with its line and its thread.
#[derive(Default)]
struct Batch {
    entries: Vec<(usize, u32, Entry)>,
    live_blocks: Vec<u64>,
}

impl Batch {
    fn apply(&mut self, blocks: &mut Blocks<impl Sink>) -> Result<(), InputError> {
        blocks.look_ahead(&self.live_blocks);
        self.live_blocks.clear();
        self.entries.drain(..).try_for_each(|(number, thread, entry)| {
            blocks.thread = thread;
            entry.apply(blocks).map_err(|cause| InputError::at_line(number, cause))
        })
    }
}

/// Returns notes on what had to be passed over.
pub(super) fn read<P: LineParser>(
    input: impl BufRead,
    sink: impl Sink,
    mut parser: P,
) -> Result<Vec<String>, InputError> {
    let blocks = &mut Blocks::new(sink);
    let mut blank = 0;
    let mut blank_bytes = 0;
    let mut operations = 0;
    let mut batch = Batch::default();
    let read = each_line(input, P::MAX_LINE, |number, line| {
        let refuse = |cause: String| Err(InputError::at_line(number, cause));
        if line.len() >= P::MAX_LINE {
            return refuse(format!("the line is longer than the limit of {} bytes", P::MAX_LINE));
        }
        let is_blank = matches!(line.trim_ascii_start(), [] | [b'#', ..]);
        let entry = match if is_blank { Ok(Entry::Nothing) } else { parser.line(Words(line)) } {
            Ok(entry) => entry,
            Err(_) if !line.ends_with(b"\n") && operations > 0 => Entry::Odd(Oddity::TornLine),
            Err(cause) => return refuse(format!("{cause} (reading it as {})", P::FORMAT)),
        };
        if matches!(entry, Entry::Nothing) {
            blank += 1;
            blank_bytes += line.len();
            if blank > MAX_BLANK_LINES || blank_bytes > MAX_BLANK_BYTES {
                return refuse(format!(
                    "more than {MAX_BLANK_LINES} lines or 128 MiB in a row are blank, or hold no call"
                ));
            }
            return Ok(());
        }
        blank = 0;
        blank_bytes = 0;
        operations += 1;
        if operations > MAX_OPERATIONS {
            return refuse(format!("the trace is longer than the limit of {MAX_OPERATIONS} operations"));
        }
        batch.live_blocks.extend(entry.live_block());
        batch.entries.push((number, parser.thread(), entry));
        if batch.entries.len() == P::BATCH { batch.apply(blocks) } else { Ok(()) }
    });
    // The lines before a bad one still count, and may hold an earlier error.
    batch.apply(blocks).and(read)?;
    if parser.is_midway() {
        blocks.count(Oddity::TornLine);
    }
    Ok(blocks.notes())
}
