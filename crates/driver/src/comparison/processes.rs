//! A cell whose workers are processes.

use std::time::Duration;

use super::figures::{Measured, summarise};
use crate::cell::Cell;
use crate::engine::processes::{Mode, Orders, ProcessReport};
use crate::host::task;
use crate::results::{Run, Verdict};
use crate::system::link::Failure;
use crate::workload::profile::{Length, Roles};
use crate::workload::{Recipe, Shape};

const USUAL_DURATION: Duration = Duration::from_secs(3);
const LONGEST_PASS: Duration = Duration::from_secs(30);

/// Verifies and measures `cell` with a process for each of its threads, and fills `run` in.
/// A duration is for the whole cell, and is shared among its passes.
pub(super) fn run(cell: &Cell, kill_every: Option<Duration>, repeats: usize, run: &mut Run) -> Result<(), Failure> {
    let skip = |reason: &str| Err(Failure::Unable(reason.to_owned()));
    if !cell.host.allocator.spans_processes {
        return skip("only shared-memory can be shared between processes");
    }
    let mut plan = cell.recipe.plan(Shape { length: Some(Length::Time(Duration::MAX)), ..cell.shape });
    let any_block_will_do =
        matches!(cell.recipe, Recipe::Profile(profile) if profile.roles() != Roles::InTurn && !profile.has_barriers());
    if !plan.channels.is_empty() && !any_block_will_do {
        return skip("its threads wait for each other's ops in one fixed order, which a killed process cannot keep");
    }
    (plan.peak_bytes, plan.epochs) = (None, None);

    let passes = 1 + 2 * repeats as u32;
    let (ops, budget) = match cell.shape.length {
        Some(Length::Ops(ops)) => (Some(ops), LONGEST_PASS),
        Some(Length::Time(duration)) => (None, duration / passes),
        None => (None, USUAL_DURATION / passes),
    };
    let cell = Cell { plan: &plan, ..*cell };
    let mut seed = cell.shape.seed;
    let mut kills = 0;
    let mut recoveries = 0;
    let mut hand_offs = 0;
    let mut pass = |mode| {
        seed = seed.wrapping_add(1);
        let report: ProcessReport =
            cell.pass(task::InProcesses { orders: Orders { mode, kill_every, ops, seed } }, budget)?;
        kills += report.kills;
        recoveries += report.recoveries;
        hand_offs += report.hand_offs;
        Ok::<_, Failure>(report)
    };
    let verified = pass(Mode::Verify)?.throughput;
    if verified.ops <= 2 * verified.failed {
        return skip("no allocation succeeded, or every worker was killed before its first");
    }
    let repeat = |_| Ok(Measured::new(pass(Mode::Count)?.throughput, &pass(Mode::Time)?.latencies, None));
    let measured = (0..repeats).map(repeat).collect::<Result<_, Failure>>()?;
    summarise(run, &plan, measured, &[]);
    run.verdict = Verdict::Pass;
    run.verified_ops = verified.ops;
    run.plans = 1;
    run.heap_size = Some(cell.shape.heap_size);
    run.kills = Some(kills);
    run.recoveries = Some(recoveries);
    run.hand_offs = Some(hand_offs);
    Ok(())
}
