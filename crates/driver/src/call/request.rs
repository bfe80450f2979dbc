//! One call: a function of the table, and its numbers.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::align::Align;
use super::function::Function;
use super::table::{Form, Property, Role};

/// No machine can serve a request of this many bytes.
pub(crate) const IMPOSSIBLE_SIZE: u64 = 1 << 47;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Call {
    pub(crate) function: Function,
    pub(crate) align: Align,
    /// Whether the size is given as two factors. If it is not, `count` is 1.
    pub(crate) is_product: bool,
    pub(crate) count: u64,
    pub(crate) each: u64,
}

impl Call {
    #[inline]
    pub(crate) const fn new(function: Function, size: u64, align: Align) -> Self {
        Self { function, align, is_product: false, count: 1, each: size }
    }

    pub(crate) fn product(function: Function, count: u64, each: u64) -> Self {
        Self { function, align: Align::NATURAL, is_product: true, count, each }
    }

    #[inline]
    pub(crate) fn role(self) -> Role {
        self.function.role()
    }

    pub(crate) fn form(self) -> Form {
        match self.role() {
            Role::Free | Role::Measure => Form::Bare,
            _ if self.is_product => Form::Product,
            _ if self.align == Align::NATURAL => Form::Plain,
            _ if self.function.takes(Form::Paged) => Form::Paged,
            _ => Form::Aligned,
        }
    }

    /// The bytes asked for, if the call asks for any.
    #[inline]
    pub(crate) fn size(self) -> Option<u64> {
        (!matches!(self.role(), Role::Free | Role::Measure)).then_some(self.count.saturating_mul(self.each))
    }

    /// The bytes that a block from this call must have.
    pub(crate) fn bytes_owed(self) -> usize {
        let unit = if self.function.has(Property::RoundsToPages) { Align::page().bytes() } else { 1 };
        (self.size().unwrap_or(0) as usize).checked_next_multiple_of(unit).unwrap_or(usize::MAX)
    }

    /// The same call for another number of bytes, which are not given as a product.
    pub(crate) fn with_size(self, size: u64) -> Self {
        if self.size().is_none_or(|old| old == size) {
            return self;
        }
        let needs_a_product = self.is_product && !self.function.takes(Form::Plain);
        Self::new(if needs_a_product { self.plainest_function() } else { self.function }, size, self.align)
    }

    /// The same call at another alignment. An allocation whose function cannot take that becomes a `malloc`.
    pub(crate) fn with_align(self, align: Align) -> Self {
        let form = if align == Align::NATURAL { Form::Plain } else { Form::Aligned };
        if self.align == align || self.is_product {
            self
        } else if self.function.takes(form) {
            Self { align, ..self }
        } else if self.role() == Role::Allocate {
            Self { function: Function::MALLOC, align, ..self }
        } else {
            self
        }
    }

    /// The same request, through the most ordinary function of its role.
    pub(crate) fn plainest(self) -> Self {
        Self::new(self.plainest_function(), self.size().unwrap_or(0), self.align)
    }

    fn plainest_function(self) -> Function {
        Function::all().find(|function| function.role() == self.role()).unwrap_or(self.function)
    }

    /// Whether the block comes from one of C++'s operators.
    pub(crate) fn is_operator(self) -> bool {
        self.role() == Role::Allocate && self.function.symbols().any(|symbol| symbol.family().is_operator())
    }
}

/// Writes the call as a message names it.
impl fmt::Display for Call {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.function.word())?;
        if let Some(size) = self.size() {
            write!(out, "{} {size}", if self.role() == Role::Allocate { "" } else { " to" })?;
        }
        if self.align == Align::NATURAL { Ok(()) } else { write!(out, " aligned to {}", self.align.bytes()) }
    }
}
