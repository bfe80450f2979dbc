//! Android's `memory_replay` traces: `TID: OPERATION POINTER …`, with threads.

use super::blocks::alignment;
use super::entry::Entry;
use super::lines::LineParser;
use super::words::Words;
use crate::call::Align;

#[derive(Default)]
pub(super) struct Parser {
    thread: u32,
}

impl LineParser for Parser {
    const FORMAT: &str = "an Android memory_replay trace";

    /// The timestamps that may follow are not read.
    #[inline]
    fn line(&mut self, mut words: Words) -> Result<Entry, String> {
        let thread = words.decimal_before(":", "a thread's id and a colon")?;
        self.thread = thread.try_into().map_err(|_| format!("the thread id {thread} is too large"))?;
        Ok(if words.take("malloc") {
            Entry::malloc(words.hex("a pointer")?, words.decimal("a size")?)
        } else if words.take("free") {
            Entry::Free { address: words.hex("a pointer")? }
        } else if words.take("calloc") {
            let address = words.hex("a pointer")?;
            let size = words.decimal("a count")?.saturating_mul(words.decimal("a size")?);
            Entry::Allocate { address, size, align: Align::NATURAL, zeroed: true }
        } else if words.take("realloc") {
            Entry::Realloc {
                new: words.hex("a pointer")?,
                old: words.hex("the old pointer")?,
                size: words.decimal("a size")?,
            }
        } else if words.take("memalign") {
            let (address, align) = (words.hex("a pointer")?, alignment(words.decimal("an alignment")?)?);
            Entry::Allocate { address, size: words.decimal("a size")?, align, zeroed: false }
        } else if words.take("thread_done") {
            words.hex("a pointer").map(|_| Entry::Exit)?
        } else {
            return Err(words.unexpected("malloc, calloc, realloc, memalign, free or thread_done"));
        })
    }

    fn thread(&self) -> u32 {
        self.thread
    }
}
