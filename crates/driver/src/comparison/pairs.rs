//! Measuring two allocators in short alternating pairs, so that whatever else the machine does falls on both.

use std::time::Duration;

use super::figures::Measured;
use super::row::{Candidate, Repeats, Reporter, Row};
use super::{Comparison, harness};
use crate::cell::Cell;
use crate::input::InputError;
use crate::plan::ThreadProgram;
use crate::random::Random;
use crate::results::{Repeat, Results, Run, Verdict};
use crate::settings::Group;
use crate::workload::profile::{Length, Profile};
use crate::workload::{MAX_OPS, Recipe};

/// A pass is short enough to fit between two disturbances.
const PAIR_OPS: u64 = 40_000;
/// Throughput is judged the most finely, so only one pair in this many also measures latency and memory.
const FULL_PAIRS: usize = 3;

/// One cell of two allocators, and their figures so far.
#[non_exhaustive]
pub struct Pairs {
    /// The two verdicts.
    pub runs: [Run; 2],
    /// The figures of each pair. Some pairs have a throughput alone.
    pub repeats: Vec<[Repeat; 2]>,
    /// Whether the cell gets more pairs.
    pub is_open: bool,
}

fn measure(row: &Row, cell: &Cell, run: &mut Run, is_full: bool) -> Option<Repeat> {
    let (repeat, seconds) = if is_full {
        let Measured { repeat, complete, undisturbed_seconds, .. } = row.repeat(cell, run)?;
        // The latencies and the peak of a part of the plan cannot be set against those of the whole.
        let speed_alone =
            Repeat { ops: repeat.ops, failed_allocations: repeat.failed_allocations, ..Repeat::default() };
        (if complete { repeat } else { speed_alone }, undisturbed_seconds)
    } else {
        let pass = row.throughput(cell, run)?;
        (Repeat { ops: pass.ops, failed_allocations: pass.failed, ..Repeat::default() }, pass.undisturbed_seconds)
    };
    Some(Repeat { ops_per_second: repeat.ops as f64 / seconds.max(1e-9), ..repeat })
}

/// A profile of several phases is played through them all, since a change may slow any one.
fn pair_ops(group: &Group) -> u64 {
    match &group.recipe {
        Recipe::Profile(Profile { phases, .. }) if phases.len() > 1 => {
            let programs = group.recipe.plan(group.shape).programs;
            programs.iter().map(ThreadProgram::round_len).fold(0, u64::saturating_add).clamp(PAIR_OPS, MAX_OPS)
        }
        Recipe::Profile(Profile { length: Some(Length::Ops(ops)), .. }) => PAIR_OPS.min(*ops),
        _ => PAIR_OPS,
    }
}

/// Verifies the two allocators of `comparison`, and then adds a pair to each open cell, round after round,
/// until `judge` has closed them all. The results that are returned hold no cells, and say where it ran.
pub fn measure_pairs(
    comparison: &Comparison,
    judge: &mut dyn FnMut(&Results, &mut [Pairs]),
) -> Result<(Results, Vec<Pairs>), InputError> {
    let mut groups = comparison.settings.groups()?;
    for group in groups.iter_mut().filter(|group| group.shape.length.is_none()) {
        group.shape.length = Some(Length::Ops(pair_ops(group)));
    }
    let mut results = Results::begin(comparison.settings.notes());
    results.harness = Some(harness::measure(&comparison.settings));
    let once = Repeats { least: 1, most: 1, time: Duration::ZERO };
    let rows: Vec<Row> = groups.iter().map(|group| Row::new(comparison, group, once, None).paired()).collect();
    let new_candidates = |_| comparison.allocators.iter().cloned().map(Candidate::new).collect::<Vec<_>>();
    let mut candidates: Vec<_> = rows.iter().map(new_candidates).collect();
    let (mut cells, mut all) = (Vec::new(), Vec::new());
    for (row, two) in rows.iter().zip(&mut candidates) {
        if let Ok([(old, old_run), (new, new_run)]) =
            <[_; 2]>::try_from(row.enter(two.iter_mut(), &mut Reporter::new(&mut |_| (), 1)))
        {
            cells.push((row, [old, new]));
            all.push(Pairs { runs: [old_run, new_run], repeats: Vec::new(), is_open: true });
        }
    }

    let random = &mut Random::new(comparison.settings.seed, std::process::id().into());
    let is_wanted = |pairs: &Pairs| pairs.is_open && pairs.runs.iter().all(|run| run.verdict == Verdict::Pass);
    while all.iter().any(is_wanted) && !results.interrupted {
        for ((row, cells), pairs) in cells.iter().zip(&mut all).filter(|(_, pairs)| is_wanted(pairs)) {
            let is_full = pairs.repeats.len().is_multiple_of(FULL_PAIRS);
            let mut repeats = [None, None];
            for side in random.pick(&[[0, 1], [1, 0]]) {
                repeats[side] = measure(row, &cells[side], &mut pairs.runs[side], is_full);
            }
            if let [Some(old), Some(new)] = repeats {
                pairs.repeats.push([old, new]);
            }
        }
        judge(&results, &mut all);
        results.interrupted = comparison.settings.isolation().interrupted();
    }
    results.interrupted |= comparison.settings.isolation().interrupted();
    Ok((results, all))
}

/// `allocator` under another name, so that one can be compared with itself.
pub fn renamed<'a>(mut allocator: crate::Allocator<'a>, name: &str) -> crate::Allocator<'a> {
    name.clone_into(&mut allocator.name);
    allocator
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pair_plays_every_phase() {
        let settings = crate::settings::Settings::new(Duration::MAX);
        let ops = |name| pair_ops(&settings.group(crate::Workload::load(name).unwrap(), 1).unwrap());
        assert_eq!(ops("small-churn"), PAIR_OPS);
        assert!(ops("ageing") > 10 * PAIR_OPS);
    }
}
