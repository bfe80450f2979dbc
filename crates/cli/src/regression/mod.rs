//! What changed between two results, or between two allocators.

mod changes;
mod history;
pub(crate) mod paired;
pub(crate) mod schedule;
pub(crate) mod stored;
#[cfg(test)]
mod tests;

pub(crate) use changes::{CellChange, Change, Changes, Outcome};
pub(crate) use history::{Event, History, News, Point, Series};
