//! Reading a text trace a line at a time, without holding it in memory.

use std::io::{BufRead, Read};

use super::blocks::{Blocks, MAX_OPERATIONS, Oddity, Outcome};
use crate::input::{InputError, names};

const MAX_LINE: u64 = 16 << 10;
const MAX_BLANK_LINES: u64 = 1 << 20;

/// The words of one line.
pub(super) struct Words<'l>(pub(super) &'l [u8]);

impl<'l> Words<'l> {
    pub(super) fn next(&mut self) -> Option<&'l [u8]> {
        let line = self.0.trim_ascii_start();
        let word;
        (word, self.0) = line.split_at(line.iter().position(u8::is_ascii_whitespace).unwrap_or(line.len()));
        (!word.is_empty()).then_some(word)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.trim_ascii_start().is_empty()
    }

    pub(super) fn decimal(&mut self, what: &str) -> Result<u64, String> {
        let word = self.next().unwrap_or_default();
        number(word, 10).ok_or_else(|| unexpected(what, word))
    }

    /// With or without `0x`. `(nil)` is 0.
    pub(super) fn hex(&mut self, what: &str) -> Result<u64, String> {
        match self.next().unwrap_or_default() {
            word if word.eq_ignore_ascii_case(b"(nil)") => Ok(0),
            word @ [b'0', b'x' | b'X', ..] => number(&word[2..], 16).ok_or_else(|| unexpected(what, word)),
            word => number(word, 16).ok_or_else(|| unexpected(what, word)),
        }
    }

    pub(super) fn end(&mut self) -> Outcome {
        self.next().map_or(Ok(()), |word| Err(unexpected("the end of the line", word)))
    }
}

pub(super) fn number(digits: &[u8], radix: u32) -> Option<u64> {
    let push =
        |number: u64, &digit| number.checked_mul(radix.into())?.checked_add(char::from(digit).to_digit(radix)?.into());
    digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())
}

#[cold]
pub(super) fn unexpected(what: &str, word: &[u8]) -> String {
    match word {
        [] => format!("expected {what}, but the line ends"),
        _ => format!("expected {what}, found `{}`", names::excerpt(&String::from_utf8_lossy(word))),
    }
}

pub(super) trait LineParser {
    const FORMAT: &str;

    /// Reads the whole line before it changes anything, and returns its own errors as the outer ones.
    fn line(&mut self, words: Words, blocks: &mut Blocks) -> Result<Outcome, String>;

    /// Whether the last line wanted another after it.
    fn is_midway(&self) -> bool {
        false
    }
}

pub(super) fn read<P: LineParser>(
    mut input: impl BufRead,
    blocks: &mut Blocks,
    mut parser: P,
) -> Result<(), InputError> {
    let (mut line, mut blank, mut operations) = (Vec::new(), 0, 0);
    for number in 1.. {
        let refuse = |cause: String| InputError::at_line(number, cause);
        line.clear();
        match input.by_ref().take(MAX_LINE).read_until(b'\n', &mut line).map_err(|error| refuse(error.to_string()))? {
            0 => break,
            len if len as u64 == MAX_LINE => {
                return Err(refuse(format!("the line is longer than the limit of {MAX_LINE} bytes")));
            }
            _ => {}
        }
        let is_blank = matches!(line.trim_ascii_start(), [] | [b'#', ..]);
        (blank, operations) = if is_blank { (blank + 1, operations) } else { (0, operations + 1) };
        if blank > MAX_BLANK_LINES {
            return Err(refuse(format!("more than {MAX_BLANK_LINES} lines in a row are blank")));
        } else if operations > MAX_OPERATIONS {
            return Err(refuse(format!("the trace is longer than the limit of {MAX_OPERATIONS} operations")));
        } else if !is_blank {
            match parser.line(Words(&line), blocks) {
                Ok(outcome) => outcome.map_err(refuse)?,
                Err(_) if !line.ends_with(b"\n") && operations > 1 => blocks.count(Oddity::TornLine),
                Err(cause) => return Err(refuse(format!("{cause} (reading it as {})", P::FORMAT))),
            }
        }
    }
    if parser.is_midway() {
        blocks.count(Oddity::TornLine);
    }
    Ok(())
}
