//! Forking in the middle of every path of a busy program.

use super::{Cadence, Context, Need, Scenario};
use crate::cell::Test;
use crate::check::limits::Churn;
use crate::check::trial::{BRIEF, Trial};
use crate::engine::passes::ForeignLock;
use crate::workload::profile::{Phase, Profile};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "fork",
    exposes: "a lock that is still held in a forked child, or that `fork` waits for",
    needs: &[Need::Threads],
    cadence: Cadence::EveryRound(1),
    trials,
};

fn trials(context: &mut Context) -> Vec<Trial> {
    let busy =
        Phase { burst: 200, remote_free: 0.2, ..context.limits().churn(Churn { blocks: 1000, largest: 1 << 20 }) };
    let mut trial =
        |beside, budget| context.profile(Profile::new(2, None, vec![busy.clone()])).endless(Test::Fork(beside), budget);
    // Small requests may reach a lock only when an allocator's timer runs out, which takes longer to meet.
    vec![
        trial(None, 8 * BRIEF),
        trial(Some(ForeignLock::Handler), 4 * BRIEF),
        trial(Some(ForeignLock::Stream), 30 * BRIEF),
    ]
}
