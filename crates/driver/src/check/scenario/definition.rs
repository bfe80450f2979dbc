//! What a scenario is.

use super::context::Context;
use super::need::Need;
use crate::check::trial::Trial;

/// The slower scenarios run in the first round, and then in one of this many.
pub(in crate::check) const SLOW_ROUNDS: u64 = 10;

/// One situation. It knows nothing of the time that a check has, or of other scenarios.
pub(in crate::check) struct Scenario {
    pub(in crate::check) name: &'static str,
    pub(in crate::check) exposes: &'static str,
    pub(in crate::check) needs: &'static [Need],
    pub(in crate::check) cadence: Cadence,
    /// The trials of one test case.
    pub(in crate::check) trials: fn(&mut Context) -> Vec<Trial>,
}

/// How often a scenario is worth playing.
#[derive(Clone, Copy)]
pub(in crate::check) enum Cadence {
    /// No seed changes the scenario, so only the first round has it.
    Once,
    /// The scenario is slow, so one round in `SLOW_ROUNDS` has it.
    SomeRounds,
    /// Every round has this many test cases of the scenario.
    EveryRound(u64),
}
