//! The trials of a workload, whether it is built in or the user's.

use std::time::Duration;

use crate::cell::Test;
use crate::check::trial::{BRIEF, Trial};
use crate::settings::Group;
use crate::workload::Shape;
use crate::workload::profile::Length;

const BRIEF_OPS: u64 = 100_000;

fn trial(group: &Group, seed: u64, length: Option<Length>, budget: Duration) -> Trial {
    Trial { recipe: group.recipe.clone(), shape: Shape { seed, length, ..group.shape }, test: Test::Verify, budget }
}

/// A short stretch, so that there is time for many seeds.
pub(in crate::check) fn brief(group: &Group, seed: u64) -> Trial {
    trial(group, seed, group.shape.length.or(Some(Length::Ops(BRIEF_OPS))), BRIEF)
}

/// A fault in a script is clearest when it shows on the first time through.
pub(in crate::check) fn once(group: &Group, seed: u64, budget: Duration) -> Trial {
    trial(group, seed, Some(Length::Ops(1)), budget)
}

pub(in crate::check) fn whole(group: &Group, seed: u64, budget: Duration) -> Trial {
    trial(group, seed, group.shape.length, budget)
}
