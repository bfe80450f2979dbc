//! A call of the malloc family as a tracing tool prints it: `name(arguments)`, and later its result.

use super::blocks::{Oddity, alignment};
use super::entry::Entry;
use super::words::Words;
use crate::plan::Align;

/// Address 0 is null.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PrintedCall {
    Malloc {
        size: u64,
    },
    Calloc {
        count: u64,
        size: u64,
    },
    Aligned {
        align: u64,
        size: u64,
    },
    Realloc {
        old: u64,
        size: u64,
    },
    Free {
        address: u64,
    },
    /// `posix_memalign` stores its block through a pointer, so the log does not have the address.
    Hidden,
}

const PAGE: u64 = 4096;

/// Splits `text` at its first opening bracket, into the name before it and all that follows.
pub(super) fn split_at_bracket(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let bracket = memchr::memchr(b'(', text)?;
    let is_in_a_name = |byte: &u8| byte.is_ascii_alphanumeric() || b"_@.+".contains(byte);
    let start = text[..bracket].iter().rposition(|byte| !is_in_a_name(byte)).map_or(0, |before| before + 1);
    // ltrace adds `@library` to a function that it traces at its definition.
    let name = text[start..bracket].split(|&byte| byte == b'@').next()?;
    Some((name, &text[bracket + 1..]))
}

/// A decimal or hexadecimal number. ltrace prints a large size as a negative one, and null as `nil`.
pub(super) fn number(word: &[u8]) -> Option<u64> {
    match word {
        [b'0', b'x' | b'X', ..] => Words(word).hex("").ok(),
        [b'-', digits @ ..] => Words(digits).decimal("").ok().map(u64::wrapping_neg),
        _ if word.eq_ignore_ascii_case(b"nil") => Some(0),
        _ => Words(word).decimal("").ok(),
    }
}

/// The number after the `=` that `text` starts with, or the error for what stands in its place.
pub(super) fn result(text: &[u8]) -> Option<Result<u64, String>> {
    let mut words = Words(text.trim_ascii_start().strip_prefix(b"=")?);
    let whole = Words(words.0);
    Some(words.next().and_then(number).ok_or_else(|| whole.unexpected("a pointer")))
}

/// The arguments in their order, of which valgrind labels some, as in `al 64, size 33`.
struct Arguments<'l>(&'l [u8]);

impl Arguments<'_> {
    fn each(&self) -> impl Iterator<Item = Words<'_>> {
        self.0.split(|&byte| byte == b',').map(Words)
    }

    fn at(&self, place: usize) -> Result<u64, String> {
        let mut words = self.each().nth(place).ok_or("a call has too few arguments")?;
        let whole = Words(words.0);
        let value = std::iter::from_fn(|| words.next()).take(2).find_map(number);
        value.ok_or_else(|| whole.unexpected("a number"))
    }

    /// The place of the alignment, if it is labelled.
    fn labelled_alignment(&self) -> Option<usize> {
        self.each().position(|mut words| words.take("al") || words.take("alignment"))
    }

    fn aligned(&self, usual_place: usize) -> Result<PrintedCall, String> {
        let place = self.labelled_alignment().unwrap_or(usual_place).min(1);
        Ok(PrintedCall::Aligned { align: self.at(place)?, size: self.at(1 - place)? })
    }
}

impl PrintedCall {
    /// `None` if `name` is not of the malloc family.
    pub(super) fn parse(name: &[u8], arguments: &[u8]) -> Result<Option<Self>, String> {
        let mut buffer = [0; 64];
        let Some(lower) = buffer.get_mut(..name.len()) else { return Ok(None) };
        lower.copy_from_slice(name);
        lower.make_ascii_lowercase();
        let arguments = Arguments(arguments);
        let is_new = lower.starts_with(b"_znw") || lower.starts_with(b"_zna");
        let is_delete = lower.starts_with(b"_zdlpv") || lower.starts_with(b"_zdapv");
        Ok(Some(match &*lower {
            b"malloc" | b"__builtin_new" | b"__builtin_vec_new" => Self::Malloc { size: arguments.at(0)? },
            b"free"
            | b"cfree"
            | b"free_sized"
            | b"free_aligned_sized"
            | b"__builtin_delete"
            | b"__builtin_vec_delete" => Self::Free { address: arguments.at(0)? },
            b"calloc" => Self::Calloc { count: arguments.at(0)?, size: arguments.at(1)? },
            b"realloc" => Self::Realloc { old: arguments.at(0)?, size: arguments.at(1)? },
            b"reallocarray" => {
                Self::Realloc { old: arguments.at(0)?, size: arguments.at(1)?.saturating_mul(arguments.at(2)?) }
            }
            b"posix_memalign" if arguments.labelled_alignment().is_none() => Self::Hidden,
            b"memalign" | b"aligned_alloc" | b"posix_memalign" => arguments.aligned(0)?,
            b"valloc" | b"pvalloc" => Self::Aligned { align: PAGE, size: arguments.at(0)? },
            _ if is_new && memchr::memmem::find(lower, b"align_val_t").is_some() => arguments.aligned(1)?,
            _ if is_new => Self::Malloc { size: arguments.at(0)? },
            _ if is_delete => Self::Free { address: arguments.at(0)? },
            _ => return Ok(None),
        }))
    }

    /// What the call did, given that it returned `address`.
    pub(super) fn returning(self, address: u64) -> Result<Entry, String> {
        Ok(match self {
            Self::Malloc { size } => Entry::malloc(address, size),
            Self::Calloc { count, size } => {
                Entry::Allocate { address, size: count.saturating_mul(size), align: Align::NATURAL, zeroed: true }
            }
            Self::Aligned { .. } if address == 0 => Entry::Odd(Oddity::FailedCall),
            Self::Aligned { align, size } => Entry::Allocate { address, size, align: alignment(align)?, zeroed: false },
            Self::Realloc { old, size } => Entry::Realloc { old, new: address, size },
            Self::Free { address } => Entry::Free { address },
            Self::Hidden => Entry::Odd(Oddity::HiddenAddress),
        })
    }
}
