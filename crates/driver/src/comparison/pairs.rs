//! Measuring two allocators in alternating pairs of passes, so that whatever else the machine does falls on both.

use super::figures::with_latencies;
use super::harness;
use super::options::Comparison;
use super::progress::Reporter;
use super::row::{Candidate, Row};
use super::survey::Repeats;
use crate::cell::Cell;
use crate::engine::OwnTime;
use crate::input::InputError;
use crate::plan::ThreadProgram;
use crate::random::Random;
use crate::results::{Repeat, Results, Run, Verdict};
use crate::settings::Group;
use crate::workload::profile::{Length, Profile};
use crate::workload::{MAX_OPS, Recipe};

/// The calls of a latency pass, and the fewest of any pass.
const PAIR_OPS: u64 = 40_000;

/// What to measure next in a cell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NextPair {
    /// Nothing, in this round.
    Rest,
    /// A short pair: the plan, and more of it up to this many calls.
    Short(u64),
    /// The same, and then a pair of passes for latency and memory.
    ShortWithLatency(u64),
    /// A long pair of this many calls, in which rare stalls can show.
    Long(u64),
}

/// One cell of two allocators, and their figures so far.
pub struct Pairs {
    /// The two verdicts.
    pub runs: [Run; 2],
    /// Whether the plan can go on for longer. A long trace cannot: it is played once, from cold.
    pub can_go_on: bool,
    /// The times of the short pairs.
    pub short: Vec<[OwnTime; 2]>,
    /// The times of the long pairs.
    pub long: Vec<[OwnTime; 2]>,
    /// The pairs that have latencies and peak memory, and nothing else.
    pub latencies: Vec<[Repeat; 2]>,
    /// What the next round measures.
    pub next: NextPair,
}

impl Pairs {
    /// Whether both allocators have passed so far, so that the cell can be measured.
    pub fn is_sound(&self) -> bool {
        self.runs.iter().all(|run| run.verdict == Verdict::Pass)
    }

    fn measure(&mut self, row: &Row, cells: &[Cell; 2], order: [usize; 2]) {
        let (times, ops) = match self.next {
            NextPair::Rest => return,
            NextPair::Short(ops) | NextPair::ShortWithLatency(ops) => (&mut self.short, ops),
            NextPair::Long(ops) => (&mut self.long, ops),
        };
        let ops = if self.can_go_on { ops } else { 0 };
        times.extend(in_order(order, |side| row.own_time(&cells[side], ops, &mut self.runs[side])));
        if matches!(self.next, NextPair::ShortWithLatency(_)) && self.is_sound() {
            self.latencies.extend(in_order(order, |side| {
                let latencies = row.latencies(&cells[side], &mut self.runs[side])?;
                // The latencies and the peak of a part of the plan cannot be set against those of the whole.
                latencies.complete.then(|| with_latencies(Repeat::default(), &latencies))
            }));
        }
    }
}

fn in_order<T>(order: [usize; 2], mut measure: impl FnMut(usize) -> Option<T>) -> Option<[T; 2]> {
    let mut pair = [None, None];
    for side in order {
        pair[side] = measure(side);
    }
    let [old, new] = pair;
    Some([old?, new?])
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

/// Verifies the two allocators of `comparison`, and then measures round after round. Before each round, `choose`
/// sets what comes next in each cell; it ends when all rest. The results hold no cells, and say where it ran.
pub fn measure_pairs(
    comparison: &Comparison,
    choose: &mut dyn FnMut(&Results, &mut [Pairs]),
) -> Result<(Results, Vec<Pairs>), InputError> {
    let mut groups = comparison.settings.groups()?;
    for group in groups.iter_mut().filter(|group| group.shape.length.is_none()) {
        group.shape.length = Some(Length::Ops(pair_ops(group)));
    }
    let mut results = Results::begin(comparison.settings.notes());
    results.harness = Some(harness::measure(&comparison.settings));
    let once = Repeats::exactly(1);
    let rows: Vec<Row> = groups.iter().map(|group| Row::new(comparison, group, once, None).paired()).collect();
    let new_candidates = |_| comparison.allocators.iter().cloned().map(Candidate::new).collect::<Vec<_>>();
    let candidates: Vec<_> = rows.iter().map(new_candidates).collect();
    let (mut cells, mut all) = (Vec::new(), Vec::new());
    for (row, two) in rows.iter().zip(&candidates) {
        if let Ok([(old, old_run), (new, new_run)]) =
            <[_; 2]>::try_from(row.enter(two.iter(), &Reporter::new(&mut |_| (), 1)))
        {
            all.push(Pairs {
                runs: [old_run, new_run],
                can_go_on: old.plan.is_steady && old.plan.duration.is_none(),
                short: Vec::new(),
                long: Vec::new(),
                latencies: Vec::new(),
                next: NextPair::Rest,
            });
            cells.push((row, [old, new]));
        }
    }

    let random = &mut Random::new(comparison.settings.seed, std::process::id().into());
    let is_wanted = |pairs: &Pairs| pairs.next != NextPair::Rest && pairs.is_sound();
    while !comparison.settings.isolation().interrupted() {
        choose(&results, &mut all);
        if !all.iter().any(is_wanted) {
            break;
        }
        for ((row, cells), pairs) in cells.iter().zip(&mut all).filter(|(_, pairs)| is_wanted(pairs)) {
            pairs.measure(row, cells, random.pick(&[[0, 1], [1, 0]]));
        }
    }
    results.interrupted = comparison.settings.isolation().interrupted();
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
        let settings = crate::settings::Settings::new(std::time::Duration::MAX);
        let ops = |name| pair_ops(&settings.group(crate::Workload::load(name).unwrap(), 1).unwrap());
        assert_eq!(ops("small-churn"), PAIR_OPS);
        assert!(ops("ageing") > 10 * PAIR_OPS);
    }
}
