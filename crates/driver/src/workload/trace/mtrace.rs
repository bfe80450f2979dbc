//! The logs of glibc's `mtrace`.

use super::blocks::Oddity;
use super::entry::Entry;
use super::lines::LineParser;
use super::words::Words;

#[derive(Default)]
pub(super) struct Parser {
    /// The old pointer of a realloc, between its two lines.
    resizing: Option<u64>,
}

impl LineParser for Parser {
    const FORMAT: &str = "an mtrace log";

    #[inline]
    fn line(&mut self, mut words: Words) -> Result<Entry, String> {
        if words.take("@") {
            // The caller ends with its address in brackets, and its path may hold spaces.
            match memchr::memrchr(b']', words.0) {
                Some(bracket) => words.0 = &words.0[bracket + 1..],
                None => _ = words.next(),
            }
        }
        let signed = Words(words.0);
        Ok(match (words.next().unwrap_or_default(), self.resizing.take()) {
            (b">", Some(old)) => Entry::Realloc { old, new: words.hex("a pointer")?, size: words.hex("a size")? },
            (_, Some(_)) => return Err(signed.unexpected("`>` after the line with `<`")),
            (b"+", _) => Entry::malloc(words.hex("a pointer")?, words.hex("a size")?),
            (b"-", _) => Entry::Free { address: words.hex("a pointer")? },
            (b"<", _) => {
                self.resizing = Some(words.hex("a pointer")?);
                Entry::Nothing
            }
            (b"!", _) => words.hex("a pointer").map(|_| Entry::Odd(Oddity::FailedCall))?,
            (b"=", _) => Entry::Nothing,
            _ => return Err(signed.unexpected("`+`, `-`, `<`, `!` or `=`")),
        })
    }

    fn is_midway(&self) -> bool {
        self.resizing.is_some()
    }
}
