//! Traces: what a real program did, in our format or in one of three others.

mod address_map;
mod android;
mod blocks;
mod entry;
mod lines;
mod malloc_lab;
mod mtrace;
pub(crate) mod native;
pub(crate) mod recording;
mod words;

use std::io::BufRead;

use crate::event::Event;
use crate::input::InputError;

/// Takes a trace's operations in order. Its error ends the reading.
pub(crate) trait Sink: FnMut(Event) -> Result<(), String> {}
impl<F: FnMut(Event) -> Result<(), String>> Sink for F {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TraceFormat {
    Native,
    MallocLab,
    Android,
    Mtrace,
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
            [count] if is_number(count) => Some(Self::MallocLab),
            ["a" | "A", id, ..] if is_number(id) => Some(Self::MallocLab),
            _ => None,
        }
    }

    /// Passes each operation to `sink`, and returns notes on what had to be passed over.
    pub(crate) fn read(self, input: impl BufRead, sink: impl Sink) -> Result<Vec<String>, InputError> {
        match self {
            Self::Native => native::read(input, sink),
            Self::MallocLab => lines::read(input, sink, malloc_lab::Parser::default()),
            Self::Android => lines::read(input, sink, android::Parser::default()),
            Self::Mtrace => lines::read(input, sink, mtrace::Parser::default()),
        }
    }
}
