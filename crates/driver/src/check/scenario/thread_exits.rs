//! Threads that live for a moment, and leave their blocks to others.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use crate::check::limits::{Churn, Limits};
use crate::check::trial::Trial;
use crate::workload::profile::{Length, Population, Profile};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "thread-exits",
    exposes: "frees after a block's owner has exited",
    needs: &[Need::Threads],
    cadence: Cadence::EveryRound(1),
    trials,
};

fn trials(context: &mut Context) -> Vec<Trial> {
    let threads = context.threads(&[1, 2, 4]);
    let profile = profile(threads, context.limits());
    vec![Trial::Plan(context.profile(profile))]
}

fn profile(threads: usize, limits: Limits) -> Profile {
    let population =
        Population { remote_free: 0.3, realloc: 0.1, ..limits.churn(Churn { blocks: 400, largest: 4096 }) };
    Profile::new(threads, Some(Length::Ops(20_000)), population).with_turnover(Some(150))
}
