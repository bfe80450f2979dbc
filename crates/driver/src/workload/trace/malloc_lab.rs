//! The `.rep` files of the malloc lab: a header of numbers, then `a ID SIZE`, `r ID SIZE` and `f ID`.
//! One course adds `w ID SIZE`, which writes to a block.

use std::cell::Cell;
use std::io::BufRead;

use super::blocks::Oddity;
use super::entry::Entry;
use super::lines::{self, LineParser};
use super::words::Words;
use crate::event::Event;
use crate::input::InputError;

/// Its numbers mean different things in different courses, and are sometimes wrong, so none is used.
const LONGEST_HEADER: u32 = 4;

#[derive(Default)]
pub(super) struct Parser {
    lines: u32,
    last_size: Option<u64>,
}

/// An id as an address: one more, so that -1 is null, and spaced like blocks.
fn id(words: &mut Words) -> Result<u64, String> {
    if words.take("-1") {
        return Ok(0);
    }
    words.decimal("an id")?.checked_add(1).map(|id| id.rotate_left(5)).ok_or_else(|| "the id is too large".to_owned())
}

/// The id that `id` made `address` of.
fn id_of(address: u64) -> u64 {
    address.rotate_right(5) - 1
}

impl LineParser for Parser {
    const FORMAT: &str = "a malloc-lab trace";

    #[inline]
    fn line(&mut self, mut words: Words) -> Result<Entry, String> {
        let whole = Words(words.0);
        let word = words.next().unwrap_or_default();
        if self.lines < LONGEST_HEADER && word.iter().all(|byte| byte.is_ascii_digit() || *byte == b'-') {
            self.lines += 1;
            return words.end().map(|()| Entry::Nothing);
        }
        self.lines = LONGEST_HEADER;
        if !matches!(word, b"a" | b"A" | b"r" | b"R" | b"f" | b"F" | b"w" | b"W") {
            return Err(whole.unexpected("`a`, `r` or `f`"));
        }
        let (operation, id) = (word[0].to_ascii_lowercase(), id(&mut words)?);
        if operation == b'f' {
            return words.end().map(|()| Entry::Free { address: id });
        }
        if operation == b'w' {
            words.decimal("a size")?;
            return words.end().map(|()| Entry::Odd(Oddity::Write));
        }
        let guess = self.last_size.filter(|_| operation == b'a' && words.is_empty());
        let size = guess.map_or_else(|| words.decimal("a size"), Ok)?;
        words.end()?;
        self.last_size = Some(size);
        Ok(if operation == b'a' {
            Entry::AllocateId { id, size, is_guessed: guess.is_some() }
        } else {
            Entry::ReallocId { id, size }
        })
    }
}

/// A parser that tells which id the last allocation had.
struct IdParser<'c> {
    parser: Parser,
    last_id: &'c Cell<u64>,
}

impl LineParser for IdParser<'_> {
    const FORMAT: &'static str = Parser::FORMAT;
    /// Each event must reach the sink while `last_id` is still its own.
    const BATCH: usize = 1;

    fn line(&mut self, words: Words) -> Result<Entry, String> {
        let entry = self.parser.line(words)?;
        if let Entry::AllocateId { id: address @ 1.., .. } | Entry::ReallocId { id: address @ 1.., .. } = entry {
            self.last_id.set(id_of(address));
        }
        Ok(entry)
    }
}

/// Passes each operation to `sink`. One that allocates comes with its id in the file. Returns the trace's notes.
pub(crate) fn read_with_ids(
    input: impl BufRead,
    mut sink: impl FnMut(Event, u64) -> Result<(), String>,
) -> Result<Vec<String>, InputError> {
    let last_id = Cell::new(0);
    let parser = IdParser { parser: Parser::default(), last_id: &last_id };
    lines::read(input, |event| sink(event, last_id.get()), parser)
}
