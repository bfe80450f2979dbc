//! The words and numbers of one line of a text trace.

use super::blocks::Outcome;
use crate::input::names;

/// Each byte's value as a digit. A table has no branch to mispredict between digits and letters.
static DIGITS: [u8; 256] = {
    let (mut digits, mut byte) = ([u8::MAX; 256], 0);
    while byte < digits.len() {
        if let Some(digit) = (byte as u8 as char).to_digit(16) {
            digits[byte] = digit as u8;
        }
        byte += 1;
    }
    digits
};

/// What is left of a line.
pub(super) struct Words<'l>(pub(super) &'l [u8]);

impl<'l> Words<'l> {
    #[inline]
    pub(super) fn next(&mut self) -> Option<&'l [u8]> {
        let line = self.0.trim_ascii_start();
        let word;
        (word, self.0) = line.split_at(line.iter().position(u8::is_ascii_whitespace).unwrap_or(line.len()));
        (!word.is_empty()).then_some(word)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.trim_ascii_start().is_empty()
    }

    /// Takes the next word if it is `word`, in any letter case.
    #[inline(always)]
    pub(super) fn take(&mut self, word: &str) -> bool {
        match self.0.trim_ascii_start().split_at_checked(word.len()) {
            Some((front, rest)) if front == word.as_bytes() || front.eq_ignore_ascii_case(word.as_bytes()) => {
                self.skip_to(rest)
            }
            _ => false,
        }
    }

    /// Moves on to `rest`, if a word ends there.
    #[inline]
    fn skip_to(&mut self, rest: &'l [u8]) -> bool {
        let ends = rest.first().is_none_or(u8::is_ascii_whitespace);
        self.0 = if ends { rest } else { self.0 };
        ends
    }

    #[inline(always)]
    pub(super) fn decimal(&mut self, what: &str) -> Result<u64, String> {
        self.decimal_before("", what)
    }

    /// A word that is a number and then `suffix`.
    #[inline(always)]
    pub(super) fn decimal_before(&mut self, suffix: &str, what: &str) -> Result<u64, String> {
        match leading_number::<10>(self.0.trim_ascii_start()) {
            Some((number, rest)) if rest.strip_prefix(suffix.as_bytes()).is_some_and(|rest| self.skip_to(rest)) => {
                Ok(number)
            }
            _ => Err(self.unexpected(what)),
        }
    }

    /// With or without `0x`. `(nil)` is 0.
    #[inline(always)]
    pub(super) fn hex(&mut self, what: &str) -> Result<u64, String> {
        let ([b'0', b'x' | b'X', digits @ ..] | digits) = self.0.trim_ascii_start();
        match leading_number::<16>(digits) {
            Some((number, rest)) if self.skip_to(rest) => Ok(number),
            _ if self.take("(nil)") => Ok(0),
            _ => Err(self.unexpected(what)),
        }
    }

    #[inline]
    pub(super) fn end(&self) -> Outcome {
        if self.is_empty() { Ok(()) } else { Err(self.unexpected("the end of the line")) }
    }

    /// The error for a next word that is not `what`.
    #[cold]
    pub(super) fn unexpected(&self, what: &str) -> String {
        match Self(self.0).next() {
            None => format!("expected {what}, but the line ends"),
            Some(word) => format!("expected {what}, found `{}`", names::excerpt(&String::from_utf8_lossy(word))),
        }
    }
}

/// The number that `text` starts with, and what follows it.
#[inline(always)]
fn leading_number<const RADIX: u64>(text: &[u8]) -> Option<(u64, &[u8])> {
    let digits = || text.iter().map(|&byte| u64::from(DIGITS[usize::from(byte)])).take_while(|&digit| digit < RADIX);
    let (number, len) =
        digits().fold((0u64, 0), |(number, len), digit| (number.wrapping_mul(RADIX).wrapping_add(digit), len + 1));
    // Sixteen digits cannot overflow, so the usual number is not checked at each.
    let fits =
        len <= 16 || digits().try_fold(0u64, |number, digit| number.checked_mul(RADIX)?.checked_add(digit)).is_some();
    (len > 0 && fits).then(|| (number, &text[len..]))
}
