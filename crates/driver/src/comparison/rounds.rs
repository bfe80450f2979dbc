//! Measuring the cells of some rows in turns, so that whatever the machine does meanwhile falls on all of them.

use std::time::{Duration, Instant};

use super::figures::Measured;
use super::progress::Reporter;
use super::row::Row;
use super::survey::Repeats;
use super::tail::Symbols;
use crate::cell::Cell;
use crate::results::{Run, Verdict};
use crate::statistics::median;
use crate::system::load::LoadWatch;

/// A cell is a laggard if the best of its row is this many times as fast.
const LAGGING: f64 = 10.0;
/// Where time is short, no cell gets more than this many times the usual cell's time.
const MOST_TIME: f64 = 2.0;
/// Round trips between two cores that differ by this factor show that the cores have moved.
const MOVED: f64 = 2.0;

struct Entry<'c, 'a> {
    cell: Cell<'c, 'a>,
    run: Run,
    measured: Vec<Measured>,
    spent: Duration,
}

impl Entry<'_, '_> {
    fn speed(&self) -> Option<f64> {
        median(self.measured.iter().map(|one| one.repeat.ops_per_second))
    }
}

/// A row whose cells have been verified, and their figures so far.
pub(super) struct Measuring<'c, 'a> {
    row: &'c Row<'c, 'a>,
    entries: Vec<Entry<'c, 'a>>,
    bare_loop: Vec<f64>,
}

impl<'c, 'a> Measuring<'c, 'a> {
    pub(super) fn new(row: &'c Row<'c, 'a>, cells: Vec<(Cell<'c, 'a>, Run)>) -> Self {
        let entry = |(cell, run)| Entry { cell, run, measured: Vec::new(), spent: Duration::ZERO };
        Self { row, entries: cells.into_iter().map(entry).collect(), bare_loop: Vec::new() }
    }

    /// Whether each cell takes part in the next round. Unless the user has counted the repeats, slow ones may not.
    fn wanted(&self, repeats: Repeats) -> Vec<bool> {
        let best = self.entries.iter().filter_map(Entry::speed).fold(0.0, f64::max);
        let usual_seconds = median(self.entries.iter().map(|entry| entry.spent.as_secs_f64())).unwrap_or(0.0);
        let is_wanted = |entry: &Entry| {
            let is_far_too_slow = entry.measured.iter().any(|one| one.is_far_too_slow(entry.cell.plan));
            let has_had_its_share = repeats.for_laggards.is_some_and(|most| {
                let lags = entry.speed().is_some_and(|speed| LAGGING * speed < best);
                (lags && entry.measured.len() >= most) || entry.spent.as_secs_f64() > MOST_TIME * usual_seconds
            });
            repeats.least == repeats.most || !(is_far_too_slow || has_had_its_share)
        };
        self.entries.iter().map(|entry| entry.run.verdict == Verdict::Pass && is_wanted(entry)).collect()
    }

    fn play_round(&mut self, round: usize, repeats: Repeats, reporter: &Reporter) {
        let wanted = self.wanted(repeats);
        // Each round starts with another allocator, so that none always follows the same one.
        for index in (0..wanted.len()).cycle().skip(round).take(wanted.len()) {
            let Entry { cell, run, measured, spent } = &mut self.entries[index];
            reporter.starting(run, if round < repeats.expected() { 2 } else { 0 }, cell.plan.duration);
            if wanted[index] {
                let started = Instant::now();
                measured.extend(reporter.during(cell, |cell| self.row.repeat(cell, run)));
                *spent += started.elapsed();
            }
        }
        if wanted.contains(&true) {
            self.bare_loop.extend(self.row.bare_loop());
        }
    }

    fn finish(mut self, was_busy: bool, symbols: &mut Symbols, reporter: &Reporter) -> Vec<Run> {
        let repeats = self.entries.iter_mut().flat_map(|entry| &mut entry.measured).map(|one| &mut one.repeat);
        let mut repeats: Vec<_> = repeats.collect();
        let usual = usual_round_trip(repeats.iter().filter_map(|repeat| repeat.core_round_trip_ns).collect());
        for repeat in &mut repeats {
            let ratio = repeat.core_round_trip_ns.zip(usual).map_or(1.0, |(own, usual)| own / usual);
            repeat.cores_had_moved = ratio.max(1.0 / ratio) > MOVED;
        }
        let finish = |Entry { cell, run, measured, .. }| {
            self.row.finish(
                &cell,
                Run { machine_was_busy: was_busy, ..run },
                measured,
                &self.bare_loop,
                symbols,
                reporter,
            )
        };
        self.entries.into_iter().filter_map(finish).collect()
    }
}

/// The distance between cores at which a row's figures are taken. It is the upper quartile, not the median, so that
/// two runs which each saw both near and far cores choose the same.
fn usual_round_trip(mut round_trips: Vec<f64>) -> Option<f64> {
    round_trips.sort_by(f64::total_cmp);
    round_trips.get(3 * round_trips.len() / 4).copied()
}

/// After an interrupt, only the cells with a verdict and figures are returned.
pub(super) fn measure(mut rows: Vec<Measuring>, repeats: Repeats, reporter: &Reporter) -> Vec<Run> {
    let (started, load) = (Instant::now(), LoadWatch::start());
    let mut last_round = Duration::ZERO;
    for round in 0..repeats.most {
        let before = started.elapsed();
        if round >= repeats.least && before + last_round > repeats.time {
            break;
        }
        rows.iter_mut().for_each(|row| row.play_round(round, repeats, reporter));
        last_round = started.elapsed() - before;
    }
    let were_busy: Vec<bool> = rows.iter().map(|measuring| measuring.row.was_disturbed(&load)).collect();
    let symbols = &mut Symbols::default();
    rows.into_iter().zip(were_busy).flat_map(|(row, was_busy)| row.finish(was_busy, symbols, reporter)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_taken_at_the_far_distance_unless_it_is_rare() {
        let usual = |near: usize, far: usize| usual_round_trip([vec![420.0; far], vec![100.0; near]].concat());
        assert_eq!([usual(3, 7), usual(7, 3), usual(9, 1), usual(0, 0)], [Some(420.0), Some(420.0), Some(100.0), None]);
    }
}
