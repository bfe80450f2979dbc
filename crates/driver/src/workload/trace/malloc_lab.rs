//! The `.rep` files of the malloc lab: a header of numbers, then `a ID SIZE`, `r ID SIZE` and `f ID`.
//! One course adds `w ID SIZE`, which writes to a block.

use super::blocks::Oddity;
use super::entry::Entry;
use super::lines::LineParser;
use super::words::Words;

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
