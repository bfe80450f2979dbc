//! A call of the malloc family as a tracing tool prints it: `name(arguments)`, and later its result.

use super::blocks::{Oddity, alignment};
use super::entry::Entry;
use super::words::Words;
use crate::call::{Align, Form, Function, Parameter, Property, Role, Symbol};

/// A call with the arguments that its function takes. Address 0 is null.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct PrintedCall {
    pub(super) function: Function,
    pub(super) block: u64,
    pub(super) count: u64,
    pub(super) size: u64,
    pub(super) align: Option<u64>,
    /// The function stores its block through a pointer, so the log does not have the address.
    pub(super) hides_its_block: bool,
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
}

/// The symbol that a tool means by `name`, in any letter case.
fn symbol_named(name: &[u8]) -> Option<Symbol> {
    let starts_with = |start: &[u8]| name.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start));
    let is_any_of = |names: &[&str]| names.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(name));
    // C++'s operators are mangled in more ways than the table lists, as on 32-bit systems.
    if starts_with(b"_znw") || starts_with(b"_zna") || is_any_of(&["__builtin_new", "__builtin_vec_new"]) {
        let is_aligned = name.windows(11).any(|part| part.eq_ignore_ascii_case(b"align_val_t"));
        const { Function::named("new") }.symbol(if is_aligned { Form::Aligned } else { Form::Plain })
    } else if starts_with(b"_zdlpv")
        || starts_with(b"_zdapv")
        || is_any_of(&["free", "cfree", "__builtin_delete", "__builtin_vec_delete"])
    {
        Some(Symbol::FREE)
    } else {
        Symbol::all().find(|symbol| is_any_of(&[symbol.name()]) && !symbol.takes(Parameter::Heap))
    }
}

impl PrintedCall {
    /// `None` if `name` is no function that allocates, resizes or frees.
    pub(super) fn parse(name: &[u8], arguments: &[u8]) -> Result<Option<Self>, String> {
        let Some(symbol) = symbol_named(name).filter(|symbol| symbol.function.role() != Role::Measure) else {
            return Ok(None);
        };
        let (function, arguments) = (symbol.function, Arguments(arguments));
        let align = function.takes(Form::Paged).then_some(PAGE);
        let mut call = Self { function, block: 0, count: 1, size: 0, align, hides_its_block: false };
        let parameters: &[Parameter] = match arguments.labelled_alignment() {
            _ if call.role() == Role::Free => &[Parameter::Block],
            Some(0) if symbol.takes(Parameter::Alignment) => &[Parameter::Alignment, Parameter::Size],
            Some(_) if symbol.takes(Parameter::Alignment) => &[Parameter::Size, Parameter::Alignment],
            _ if symbol.takes(Parameter::Out) => return Ok(Some(Self { hides_its_block: true, ..call })),
            _ => symbol.parameters(),
        };
        for (place, parameter) in parameters.iter().enumerate() {
            match parameter {
                Parameter::Block => call.block = arguments.at(place)?,
                Parameter::Count => call.count = arguments.at(place)?,
                Parameter::Size => call.size = arguments.at(place)?,
                Parameter::Alignment => call.align = Some(arguments.at(place)?),
                Parameter::Heap | Parameter::Out | Parameter::Nothrow => {}
            }
        }
        Ok(Some(call))
    }

    pub(super) fn role(self) -> Role {
        self.function.role()
    }

    pub(super) fn bytes(self) -> u64 {
        self.count.saturating_mul(self.size)
    }

    /// What the call did, given that it returned `address`.
    pub(super) fn returning(self, address: u64) -> Result<Entry, String> {
        Ok(match self.role() {
            Role::Free => Entry::Free { address: self.block },
            Role::Realloc => Entry::Realloc { old: self.block, new: address, size: self.bytes() },
            _ if self.hides_its_block => Entry::Odd(Oddity::HiddenAddress),
            _ if address == 0 => Entry::Odd(Oddity::FailedCall),
            _ => {
                let align = self.align.map_or(Ok(Align::NATURAL), alignment)?;
                Entry::Allocate { address, size: self.bytes(), align, zeroed: self.function.has(Property::Zeroes) }
            }
        })
    }
}
