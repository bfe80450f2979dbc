//! What changed between two results, or between two allocators.

mod changes;
pub(crate) mod paired;
pub(crate) mod schedule;
pub(crate) mod stored;
#[cfg(test)]
mod tests;

pub(crate) use changes::{CellChange, Change, Changes, Outcome};
