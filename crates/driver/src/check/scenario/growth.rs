//! Steady live sets, each of which leaks in its own way.

use super::{Cadence, Context, Need, Scenario, thread_exits};
use crate::check::trial::{BRIEF, Trial};
use crate::workload::profile::{Phase, Profile};

pub(super) const SMALL: Scenario = Scenario {
    name: "growth-small",
    exposes: "a leak of small blocks",
    needs: &[Need::Unbounded],
    cadence: Cadence::SomeRounds,
    trials: |context| local(context, 1000, 1024),
};

pub(super) const LARGE: Scenario = Scenario {
    name: "growth-large",
    exposes: "a leak of large blocks",
    needs: &[Need::Unbounded],
    cadence: Cadence::SomeRounds,
    trials: |context| local(context, 32, 1 << 19),
};

pub(super) const REMOTE: Scenario = Scenario {
    name: "growth-remote",
    exposes: "a leak of blocks that another thread frees",
    needs: &[Need::Unbounded, Need::Threads],
    cadence: Cadence::SomeRounds,
    trials: remote,
};

pub(super) const THREAD_EXITS: Scenario = Scenario {
    name: "growth-thread-exits",
    exposes: "a leak for each thread that exits",
    needs: &[Need::Unbounded, Need::Threads],
    cadence: Cadence::SomeRounds,
    trials: exits,
};

fn steady(context: &Context, profile: Profile) -> Vec<Trial> {
    vec![context.profile(profile).endless(context.growth_test, 4 * BRIEF)]
}

fn local(context: &Context, blocks: u64, largest: u64) -> Vec<Trial> {
    let limits = context.limits();
    let alignments = limits.alignments([64]);
    let every_call = Phase { calloc: 0.1, realloc: 0.2, burst: 8, alignments, ..limits.churn(blocks, largest) };
    steady(context, Profile::new(1, None, vec![every_call]))
}

fn remote(context: &mut Context) -> Vec<Trial> {
    let queue = Profile::new(2, None, vec![context.limits().churn(1000, 4096)]);
    steady(context, Profile { producer_consumer: true, ..queue })
}

fn exits(context: &mut Context) -> Vec<Trial> {
    steady(context, Profile { length: None, ..thread_exits::profile(2, context.limits()) })
}
