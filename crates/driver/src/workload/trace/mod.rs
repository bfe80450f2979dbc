//! Traces: what a real program did, in our format or in that of another tool.

mod address_map;
mod android;
mod blocks;
mod entry;
mod heaptrack;
mod lines;
mod ltrace;
pub(crate) mod malloc_lab;
mod mtrace;
pub(crate) mod native;
mod output;
mod printed_call;
pub(crate) mod recording;
mod valgrind;
mod words;

use std::io::BufRead;

pub use output::Times;
pub(crate) use output::{Remarks, Sink};

use crate::input::InputError;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TraceFormat {
    Native,
    MallocLab,
    Android,
    Mtrace,
    Heaptrack,
    Valgrind,
    Ltrace,
}

impl TraceFormat {
    /// The text format whose first line looks like `line`.
    pub(crate) fn of_first_line(line: &str) -> Option<Self> {
        let is_number =
            |word: &str| !word.is_empty() && word.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit());
        match line.split_whitespace().take(3).collect::<Vec<_>>()[..] {
            ["=" | "@", _, ..] => Some(Self::Mtrace),
            ["+" | "-" | "<", pointer, ..] if pointer.starts_with("0x") => Some(Self::Mtrace),
            [thread, _, ..] if thread.strip_suffix(':').is_some_and(is_number) => Some(Self::Android),
            ["v", version, ..] if version.bytes().all(|byte| byte.is_ascii_hexdigit()) => Some(Self::Heaptrack),
            [count] if is_number(count) => Some(Self::MallocLab),
            ["a" | "A", id, ..] if is_number(id) => Some(Self::MallocLab),
            _ => None,
        }
    }

    /// The tool whose calls stand among the lines of `head`. Its log may begin with the program's own output.
    pub(crate) fn of_log(head: &[u8]) -> Option<Self> {
        let lines = head.split(|&byte| byte == b'\n').filter(|line| memchr::memchr(b'(', line).is_some());
        lines.filter(|line| !line.trim_ascii_start().starts_with(b"#")).find_map(|line| {
            let of_valgrind = valgrind::is_a_call(line).then_some(Self::Valgrind);
            of_valgrind.or_else(|| ltrace::is_a_call(line).then_some(Self::Ltrace))
        })
    }

    /// Passes each operation to `sink`.
    pub(crate) fn read(self, input: impl BufRead, sink: impl Sink) -> Result<Remarks, InputError> {
        let notes = match self {
            Self::Native => return native::read(input, sink),
            Self::Heaptrack => lines::read(input, sink, heaptrack::Parser::default()),
            Self::Valgrind => lines::read(input, sink, valgrind::Parser::default()),
            Self::Ltrace => lines::read(input, sink, ltrace::Parser::default()),
            Self::MallocLab => lines::read(input, sink, malloc_lab::Parser::default()),
            Self::Android => lines::read(input, sink, android::Parser::default()),
            Self::Mtrace => lines::read(input, sink, mtrace::Parser::default()),
        }?;
        Ok(Remarks { notes, times: None })
    }
}
