//! Android's `memory_replay` traces: `TID: OPERATION POINTER …`, with threads.

use super::blocks::{Blocks, Outcome, alignment};
use super::lines::{LineParser, Words, number, unexpected};
use crate::plan::Align;
use crate::workload::event::Action;

pub(super) struct Parser;

impl LineParser for Parser {
    const FORMAT: &str = "an Android memory_replay trace";

    /// The timestamps that may follow are not read.
    fn line(&mut self, mut words: Words, blocks: &mut Blocks) -> Result<Outcome, String> {
        let first = words.next().unwrap_or_default();
        let thread = first.strip_suffix(b":").and_then(|digits| u32::try_from(number(digits, 10)?).ok());
        blocks.thread = thread.ok_or_else(|| unexpected("a thread's id and a colon", first))?;
        let operation = words.next().unwrap_or_default();
        let is = |name: &str| operation.eq_ignore_ascii_case(name.as_bytes());
        if !["malloc", "free", "calloc", "realloc", "memalign", "thread_done"].into_iter().any(is) {
            return Err(unexpected("malloc, calloc, realloc, memalign, free or thread_done", operation));
        }
        let (address, align) = (words.hex("a pointer")?, Align::NATURAL);
        Ok(if is("malloc") {
            blocks.allocate(address, Action::Malloc { size: words.decimal("a size")?, align })
        } else if is("free") {
            blocks.free(address)
        } else if is("calloc") {
            let size = words.decimal("a count")?.saturating_mul(words.decimal("a size")?);
            blocks.allocate(address, Action::Calloc { size, align })
        } else if is("realloc") {
            blocks.realloc(words.hex("the old pointer")?, address, words.decimal("a size")?)
        } else if is("memalign") {
            let align = alignment(words.decimal("an alignment")?)?;
            blocks.allocate(address, Action::Malloc { size: words.decimal("a size")?, align })
        } else {
            blocks.exit()
        })
    }
}
