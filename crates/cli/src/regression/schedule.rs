//! What the gate measures next, so that its time goes where the verdict is still open.

use std::time::Duration;

use heapquake_driver::internal::{NextPair, OwnTime, Pairs, median};
use heapquake_driver::{Judgement, Metric, Ratio};

use super::changes::{CellChange, Change};
use super::paired::{Gate, Stalls, short_times};

/// Nothing is decided on fewer pairs, while there is time. A few pairs can agree by chance on a coarse figure.
const LEAST_PAIRS: usize = 8;
/// A short pass ends before the machine's speed has changed much.
const SHORT_PASS: Duration = Duration::from_millis(5);
/// About what starting a pass and warming it up take.
const PASS_OVERHEAD: Duration = Duration::from_millis(20);
/// A stall of 50 ms that costs a tenth of the time comes twice in a long pass.
const LONG_PASS: Duration = Duration::from_millis(1250);
/// The first long pair of every cell takes at most this share of the whole time.
const LONG_PAIRS_SHARE: f64 = 0.4;
/// Later long pairs are cut to what their stalls need, but not below this.
const SHORTEST_LONG_PASS: Duration = Duration::from_millis(100);
/// A cell whose stalls look like a regression gets up to this many long pairs before the other cells get their first.
const URGENT_LONG_PAIRS: usize = 8;

/// The calls that the slower side makes in `time`, or 0 before its speed is known.
fn ops_in(time: Duration, pairs: &Pairs) -> u64 {
    median(short_times(pairs).map(|[old, new]| old.max(new))).map_or(0, |each| (time.as_secs_f64() / each) as u64)
}

/// Whether more pairs are unlikely to change a figure's verdict. The estimate of a small loss can stray beyond the
/// threshold early on, so a regression is final only once half of the threshold is sure.
fn is_settled(change: &Change) -> bool {
    match change.verdict {
        Judgement::Worse => change.cost.low > 1.0 + change.threshold / 2.0,
        verdict => verdict != Judgement::TooNoisy,
    }
}

/// Whether time narrows the interval of a cell's throughput more in long pairs than in short ones. What a second
/// gains is the width of an interval over the time that it has had.
fn long_pairs_gain_more(pairs: &Pairs, steady: Ratio, stalls: Ratio) -> bool {
    let gain = |ratio: Ratio, times: &[[OwnTime; 2]]| {
        let seconds = times.as_flattened().iter().map(|time| time.seconds + PASS_OVERHEAD.as_secs_f64());
        (ratio.high / ratio.low).ln() / seconds.sum::<f64>()
    };
    gain(stalls, &pairs.long) > gain(steady, &pairs.short)
}

/// A cell's wish for a long pair. The lesser one is served first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Wish {
    Urgent,
    First,
    /// It has had this many.
    Another(usize),
}

fn wish_for_a_long_pair(gate: Gate, pairs: &Pairs, cell: &CellChange) -> Option<Wish> {
    let throughput = cell.changes.iter().find(|change| change.metric == Metric::Throughput)?;
    let looks_worse = throughput.cost.ratio > 1.0 + throughput.threshold;
    match gate.stalls(pairs) {
        // A loss in the steady time may be made up for by fewer stalls, so that too waits for a long pair.
        Stalls::Unknown => Some(if looks_worse && is_settled(throughput) { Wish::Urgent } else { Wish::First }),
        Stalls::Differ(stalls)
            if !is_settled(throughput) && long_pairs_gain_more(pairs, gate.steady_time(pairs)?, stalls) =>
        {
            let is_urgent = stalls.ratio > 1.0 + throughput.threshold && pairs.long.len() < URGENT_LONG_PAIRS;
            Some(if is_urgent { Wish::Urgent } else { Wish::Another(pairs.long.len()) })
        }
        _ => None,
    }
}

fn long_pair(pairs: &Pairs, longest: Duration) -> NextPair {
    let Some(first) = pairs.long.first() else { return NextPair::Long(ops_in(longest, pairs)) };
    let [old, new] = first.map(|time| (time.seconds / time.steady_seconds, time.ops_to_see_stalls));
    let needed = if new.0 > old.0 { new.1 } else { old.1 };
    NextPair::Long(needed.max(ops_in(SHORTEST_LONG_PASS.min(longest), pairs)))
}

/// Whether a cell has surely regressed, which settles the whole comparison.
fn has_regressed(gate: Gate, pairs: &Pairs, cell: &CellChange) -> bool {
    let is_final = |change: &Change| {
        let lacks_stalls = change.metric == Metric::Throughput && matches!(gate.stalls(pairs), Stalls::Unknown);
        change.verdict == Judgement::Worse && is_settled(change) && !lacks_stalls
    };
    if pairs.is_sound() {
        pairs.short.len() >= LEAST_PAIRS && cell.changes.iter().any(is_final)
    } else {
        cell.regressed
    }
}

/// Sets the next pair of each cell, `elapsed` into a comparison that may take `duration`.
pub(crate) fn choose(gate: Gate, all: &mut [Pairs], elapsed: Duration, duration: Duration) {
    let longest = LONG_PASS.min(duration.mul_f64(LONG_PAIRS_SHARE) / (2 * all.len().max(1)) as u32);
    let mut cells: Vec<(&mut Pairs, CellChange)> =
        all.iter_mut().filter_map(|pairs| gate.cell(pairs).map(|cell| (pairs, cell))).collect();
    let is_over = elapsed >= duration || cells.iter().any(|(pairs, cell)| has_regressed(gate, pairs, cell));
    cells.retain(|(pairs, _)| pairs.is_sound());
    for (pairs, cell) in &mut cells {
        let ops = ops_in(SHORT_PASS, pairs);
        let is_open = |of_throughput: bool| {
            let mut changes = cell.changes.iter();
            changes.any(|change| (change.metric == Metric::Throughput) == of_throughput && !is_settled(change))
        };
        pairs.next = if is_over && !pairs.short.is_empty() {
            NextPair::Rest
        } else if pairs.short.len() < LEAST_PAIRS || is_open(false) {
            NextPair::ShortWithLatency(ops)
        } else if is_open(true) {
            NextPair::Short(ops)
        } else {
            NextPair::Rest
        };
    }
    if is_over || cells.iter().any(|(pairs, _)| pairs.short.len() < LEAST_PAIRS) {
        return;
    }
    // Long pairs take most of the time, so a round has only one.
    let wishes = cells.into_iter().filter_map(|(pairs, cell)| Some((wish_for_a_long_pair(gate, pairs, &cell)?, pairs)));
    if let Some((_, pairs)) = wishes.min_by_key(|&(wish, _)| wish) {
        pairs.next = long_pair(pairs, longest);
    }
}
