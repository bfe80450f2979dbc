//! Forking in the middle of every path of a busy program.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use crate::cell::Test;
use crate::check::limits::Churn;
use crate::check::trial::{BRIEF, Trial};
use crate::engine::passes::ForeignLock;
use crate::host::bounds::is_address_space_limited;
use crate::workload::profile::{Population, Profile};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "fork",
    exposes: "a lock that is still held in a forked child, or that `fork` waits for",
    needs: &[Need::Threads],
    cadence: Cadence::EveryRound(1),
    trials,
};

/// A heap grows by blocks of each of these sizes, this many times at full effort.
const GROWING_SIZES: [u64; 4] = [20 << 20, 4000, 20 << 20, 300 << 10];
const GROWING_ROUNDS: f64 = 10.0;

fn trials(context: &mut Context) -> Vec<Trial> {
    let busy =
        Population { burst: 200, remote_free: 0.2, ..context.limits().churn(Churn { blocks: 1000, largest: 1 << 20 }) };
    // Only an unbounded heap has anything to reserve, and growing takes gigabytes of address space.
    let can_grow = !is_address_space_limited()
        && [Need::Unbounded, Need::OwnProcess].iter().all(|need| need.check(&context.host, context.survey).is_ok());
    let largest = context.limits().largest;
    let rounds = if can_grow { (GROWING_ROUNDS * context.survey.effort).ceil() as usize } else { 0 };
    let mut trial = |test, budget| context.profile(Profile::new(2, None, busy.clone())).endless(test, budget);
    // Small requests may reach a lock only when an allocator's timer runs out, which takes longer to meet.
    let mut trials = vec![
        trial(Test::Fork(None), 8 * BRIEF),
        trial(Test::Fork(Some(ForeignLock::Handler)), 4 * BRIEF),
        trial(Test::Fork(Some(ForeignLock::Stream)), 30 * BRIEF),
    ];
    for size in GROWING_SIZES.repeat(rounds) {
        trials.push(trial(Test::ForkWhileGrowing(size.min(largest) as usize), BRIEF));
    }
    trials
}
