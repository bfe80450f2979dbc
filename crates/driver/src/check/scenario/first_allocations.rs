//! Little more than each thread's first few calls, which they make together.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use crate::check::limits::{Churn, Limits};
use crate::check::trial::Trial;
use crate::workload::profile::{Length, Profile};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "first-allocations",
    exposes: "many threads' first calls at once",
    needs: &[Need::Threads],
    cadence: Cadence::EveryRound(1),
    trials,
};

fn trials(context: &mut Context) -> Vec<Trial> {
    let trial = |usual| {
        let threads = context.threads(&[usual]);
        let profile = profile(threads, context.limits());
        Trial::Plan(context.profile(profile))
    };
    [2, 2, 2, 2, 3, 4, 8, 32].map(trial).into()
}

pub(super) fn profile(threads: usize, limits: Limits) -> Profile {
    let population = limits.churn(Churn { blocks: 4 * threads as u64, largest: 256 });
    Profile::new(threads, Some(Length::Ops(8 * threads as u64)), population)
}
