//! Who leads, with ties called ties.

mod groups;
mod overall;
mod standing;
#[cfg(test)]
mod tests;

pub(crate) use groups::{grouped, grouped_runs, groups};
pub(crate) use overall::{Overall, Placed, RANKED, overall};
pub(crate) use standing::{Standing, is_too_noisy, range, spread, standings};
