//! Calls of an allocator, as data. Each function is a row of one table, which serves scripts, traces, C libraries,
//! pools and Rust allocators.

mod align;
mod function;
mod request;
mod table;

pub(crate) use align::Align;
pub(crate) use function::{Defined, Function, PerSymbol, Symbol};
pub(crate) use request::{Call, IMPOSSIBLE_SIZE};
pub(crate) use table::{Family, Form, Parameter, Property, Role};
