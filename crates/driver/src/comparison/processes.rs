//! A cell whose workers are processes.

use std::time::Duration;

use super::figures::{Measured, summarise};
use crate::cell::Cell;
use crate::engine::passes::{FleetReport, Orders, Task};
use crate::results::{Run, Verdict};
use crate::system::link::Failure;
use crate::workload::profile::Length;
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
    let mut recipe = cell.recipe.clone();
    if let Recipe::Profile(profile) = &mut recipe {
        if profile.phases.iter().any(|phase| phase.remote_free > 0.0) {
            run.warnings.push(
                "processes hand no blocks on, so `remote_free` is left out; only reclaiming frees remotely".to_owned(),
            );
        }
        profile.phases.iter_mut().for_each(|phase| phase.remote_free = 0.0);
    }
    let mut plan = recipe.plan(Shape { length: Some(Length::Time(Duration::MAX)), ..cell.shape });
    if !plan.channels.is_empty() {
        return skip("the workload passes blocks between threads, and processes that may be killed do not");
    }
    plan.peak_bytes = None;

    let passes = 1 + 2 * repeats as u32;
    let (ops, budget) = match cell.shape.length {
        Some(Length::Ops(ops)) => (Some(ops), LONGEST_PASS),
        Some(Length::Time(duration)) => (None, duration / passes),
        None => (None, USUAL_DURATION / passes),
    };
    let (cell, mut kills, mut recoveries, mut seed) = (Cell { plan: &plan, ..*cell }, 0, 0, cell.shape.seed);
    let mut pass = |task| {
        seed = seed.wrapping_add(1);
        let report: FleetReport =
            cell.pass(crate::host::Task::Fleet(Orders { task, kill_every, ops, seed }), budget)?;
        (kills, recoveries) = (kills + report.kills, recoveries + report.recoveries);
        Ok::<_, Failure>(report)
    };
    let verified = pass(Task::Verify)?.throughput;
    if verified.ops <= 2 * verified.failed {
        return skip("no allocation succeeded, or every worker was killed before its first");
    }
    let repeat = |_| Ok(Measured::new(pass(Task::Count)?.throughput, &pass(Task::Time)?.latencies, None));
    let measured = (0..repeats).map(repeat).collect::<Result<_, Failure>>()?;
    summarise(run, &plan, measured, &[]);
    (run.verdict, run.verified_ops, run.plans, run.heap_size) =
        (Verdict::Pass, verified.ops, 1, Some(cell.shape.heap_size));
    (run.kills, run.recoveries) = (Some(kills), Some(recoveries));
    Ok(())
}
