//! The output of `valgrind --trace-malloc=yes`, among the tool's other messages and the program's own.

use super::blocks::Oddity;
use super::entry::Entry;
use super::lines::{LONG_LINE, LineParser};
use super::printed_call::{PrintedCall, number, result, split_at_bracket};
use super::words::Words;
use crate::call::Role;

/// Each thread can have one call without its result.
const MOST_WAITING: usize = 4096;

#[derive(Default)]
pub(super) struct Parser {
    process: Option<u64>,
    /// The calls whose result comes on a later line, because a message or another thread came between.
    /// `None` stands for a realloc to zero, which is printed once more as a free.
    waiting: Vec<Option<PrintedCall>>,
}

/// The process id between `--` and `--`, which may follow a time stamp, and the rest of the line.
fn after_prefix(line: &[u8]) -> Option<(u64, &[u8])> {
    memchr::memchr_iter(b'-', line).find_map(|start| {
        let inside = line[start..].strip_prefix(b"--")?;
        let len = inside.iter().position(|byte| !byte.is_ascii_digit() && !b":. \t".contains(byte))?;
        let process = inside[..len].rsplit(u8::is_ascii_whitespace).next().and_then(number)?;
        Some((process, inside[len..].strip_prefix(b"--")?))
    })
}

/// A call, which is `None` unless it is of the malloc family, and what follows its closing bracket.
type Leading<'l> = (Option<PrintedCall>, &'l [u8]);

fn leading_call(text: &[u8]) -> Result<Option<Leading<'_>>, String> {
    let text = text.trim_ascii_start();
    let Some((name, rest)) = split_at_bracket(text).filter(|(name, _)| text.starts_with(name)) else { return Ok(None) };
    let end = memchr::memchr(b')', rest);
    match (PrintedCall::parse(name, &rest[..end.unwrap_or(rest.len())])?, end) {
        (Some(_), None) => Err("expected `)`, but the line ends".to_owned()),
        (call, end) => Ok(end.map(|end| (call, &rest[end + 1..]))),
    }
}

pub(super) fn is_a_call(line: &[u8]) -> bool {
    after_prefix(line).is_some_and(|(_, rest)| matches!(leading_call(rest), Ok(Some((Some(_), _)))))
}

impl LineParser for Parser {
    const FORMAT: &str = "a log of valgrind";
    const MAX_LINE: usize = LONG_LINE;

    fn line(&mut self, words: Words) -> Result<Entry, String> {
        let Some((process, mut rest)) = after_prefix(words.0) else { return Ok(Entry::Nothing) };
        if self.process.is_some_and(|first| first != process) {
            return Ok(if is_a_call(words.0) { Entry::Odd(Oddity::OtherProcess) } else { Entry::Nothing });
        }
        if let Some(address) = result(rest) {
            return self.waiting.pop().flatten().map_or(Ok(Entry::Nothing), |call| call.returning(address?));
        }
        // A call that is passed on to another, or that fails early, has the next one on its line.
        while let Some((call, after)) = leading_call(rest)? {
            rest = after;
            let Some(call) = call else { continue };
            self.process = Some(process);
            match (call.role(), result(rest)) {
                (Role::Free, _) => return call.returning(0),
                (_, Some(address)) => return call.returning(address?),
                (Role::Realloc, None) if call.block == 0 => {}
                (Role::Allocate, None) if call.count.checked_mul(call.size).is_none() => {}
                _ if self.waiting.len() == MOST_WAITING => return Err("too many calls have no result".to_owned()),
                (Role::Realloc, None) if call.bytes() == 0 => self.waiting.push(None),
                (_, None) => self.waiting.push(Some(call)),
            }
        }
        Ok(Entry::Nothing)
    }

    fn is_midway(&self) -> bool {
        self.waiting.iter().any(Option::is_some)
    }
}
