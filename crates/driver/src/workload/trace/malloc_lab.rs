//! The `.rep` files of the malloc lab: a header of numbers, then `a ID SIZE`, `r ID SIZE` and `f ID`.

use super::blocks::{Blocks, Oddity, Outcome};
use super::lines::{LineParser, Words, number, unexpected};
use crate::plan::Align;
use crate::workload::event::Action;

/// Its numbers mean different things in different courses, and are sometimes wrong, so none is used.
const LONGEST_HEADER: u32 = 4;

#[derive(Default)]
pub(super) struct Parser {
    lines: u32,
    last_size: Option<u64>,
}

/// An id as an address: one more, so that -1 is null.
fn id(words: &mut Words) -> Result<u64, String> {
    match words.next().unwrap_or_default() {
        b"-1" => Ok(0),
        word => number(word, 10).and_then(|id| id.checked_add(1)).ok_or_else(|| unexpected("an id", word)),
    }
}

impl LineParser for Parser {
    const FORMAT: &str = "a malloc-lab trace";

    fn line(&mut self, mut words: Words, blocks: &mut Blocks) -> Result<Outcome, String> {
        let word = words.next().unwrap_or_default();
        if self.lines < LONGEST_HEADER && word.iter().all(|byte| byte.is_ascii_digit() || *byte == b'-') {
            self.lines += 1;
            return words.end().map(Ok);
        }
        self.lines = LONGEST_HEADER;
        if !matches!(word, b"a" | b"A" | b"r" | b"R" | b"f" | b"F") {
            return Err(unexpected("`a`, `r` or `f`", word));
        }
        let (operation, id) = (word[0].to_ascii_lowercase(), id(&mut words)?);
        if operation == b'f' {
            return words.end().map(|()| blocks.free(id));
        }
        let size = match self.last_size.filter(|_| operation == b'a' && words.is_empty()) {
            Some(last) => {
                blocks.count(Oddity::MissingSize);
                last
            }
            None => words.decimal("a size")?,
        };
        words.end()?;
        self.last_size = Some(size);
        // An id that is used again while it is live leaves its old block allocated.
        Ok(match (operation, blocks.detach(id)) {
            (b'r', None) if size == 0 => Ok(()),
            (b'r', Some(name)) => blocks.finish_realloc(Some(name), id, if size == 0 { 0 } else { id }, size),
            _ => blocks.allocate(id, Action::Malloc { size, align: Align::NATURAL }),
        })
    }
}
