//! The logs of glibc's `mtrace`.

use super::blocks::{Blocks, Oddity, Outcome};
use super::lines::{LineParser, Words, unexpected};
use crate::plan::Align;
use crate::workload::event::Action;

#[derive(Default)]
pub(super) struct Parser {
    /// The old pointer of a realloc, between its two lines.
    resizing: Option<u64>,
}

impl LineParser for Parser {
    const FORMAT: &str = "an mtrace log";

    fn line(&mut self, mut words: Words, blocks: &mut Blocks) -> Result<Outcome, String> {
        let mut sign = words.next().unwrap_or_default();
        if sign == b"@" {
            // The caller ends with its address in brackets, and its path may hold spaces.
            match words.0.iter().rposition(|&byte| byte == b']') {
                Some(bracket) => words.0 = &words.0[bracket + 1..],
                None => _ = words.next(),
            }
            sign = words.next().unwrap_or_default();
        }
        Ok(match (sign, self.resizing.take()) {
            (b">", Some(old)) => blocks.realloc(old, words.hex("a pointer")?, words.hex("a size")?),
            (_, Some(_)) => return Err(unexpected("`>` after the line with `<`", sign)),
            (b"+", _) => blocks.allocate(
                words.hex("a pointer")?,
                Action::Malloc { size: words.hex("a size")?, align: Align::NATURAL },
            ),
            (b"-", _) => blocks.free(words.hex("a pointer")?),
            (b"<", _) => return words.hex("a pointer").map(|old| self.resizing = Some(old)).map(Ok),
            (b"!", _) => return words.hex("a pointer").map(|_| blocks.count(Oddity::FailedCall)).map(Ok),
            (b"=", _) => Ok(()),
            _ => return Err(unexpected("`+`, `-`, `<`, `!` or `=`", sign)),
        })
    }

    fn is_midway(&self) -> bool {
        self.resizing.is_some()
    }
}
