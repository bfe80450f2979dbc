//! The comparison that is made when no workload is named: which thread counts it has, and how it shares its minute.

use std::time::Duration;

use crate::plan::MAX_THREADS;

/// The calls that are drawn. A pass goes round them for as long as it lasts.
pub(super) const DRAWN_CALLS: u64 = 100_000;
/// Every allocator plays at least these calls, and its memory is judged on them alone. They take a heap behind a
/// contended lock about as long as the shortest pass.
pub(super) const WARM_UP_CALLS: usize = 10_000;
pub(super) const COUNTED_CALLS: usize = 30_000;
pub(super) const BUDGET: Duration = Duration::from_millis(100);

pub(super) const WHOLE_TIME: Duration = Duration::from_secs(68);

const LEAST_REPEATS: usize = 2;
const MOST_REPEATS: usize = 15;
/// About how long one cell takes: to be verified and have its memory followed, for one repeat, and to have its
/// tail explained.
const SECONDS_ONCE: f64 = 0.05;
const SECONDS_FOR_A_REPEAT: f64 = 0.08;
const SECONDS_TO_EXPLAIN: f64 = 0.1;

/// Each power of two below `cores`, then `cores`, then twice as many.
pub(super) fn thread_counts(cores: usize) -> Vec<usize> {
    let powers = std::iter::successors(Some(1), |count| Some(2 * count)).take_while(|&count| count < cores);
    let mut counts: Vec<usize> = powers.chain([cores, 2 * cores]).map(|count| count.min(MAX_THREADS)).collect();
    counts.dedup();
    counts
}

/// How often cells are measured.
#[derive(Clone, Copy, Debug)]
pub(super) struct Repeats {
    /// Past `least`, another repeat starts only if it should end within `time` of the first one's start.
    pub(super) least: usize,
    pub(super) most: usize,
    pub(super) time: Duration,
    /// Where time is short, a slow cell misses some repeats, and one that is far behind its row's best has only
    /// this many.
    pub(super) for_laggards: Option<usize>,
}

impl Repeats {
    /// The most that is counted on when progress is shown.
    pub(super) fn expected(self) -> usize {
        if self.for_laggards.is_some() { self.most } else { self.least }
    }

    pub(super) fn exactly(count: usize) -> Self {
        Self { least: count, most: count, time: Duration::ZERO, for_laggards: None }
    }
}

/// What fits in the time. Many cores bring many cells, and no pass is made shorter for that.
#[derive(Debug)]
pub(super) struct Schedule {
    pub(super) repeats: Repeats,
    /// The thread counts at which the tail is explained.
    pub(super) explained: Vec<usize>,
}

impl Schedule {
    /// For `cells` at each of the thread `counts`, on a machine with `cores`.
    pub(super) fn new(counts: &[usize], cells: usize, cores: usize) -> Self {
        let all_cells = (cells * counts.len()) as f64;
        let seconds_left = |explained: &[usize]| {
            WHOLE_TIME.as_secs_f64() - all_cells * SECONDS_ONCE - (cells * explained.len()) as f64 * SECONDS_TO_EXPLAIN
        };
        let repeats_in = |seconds: f64| (seconds / (all_cells * SECONDS_FOR_A_REPEAT)) as usize;
        let mut explained = counts.to_vec();
        if repeats_in(seconds_left(&explained)) < 3 {
            let widest = counts.iter().filter(|&&count| count <= cores).max();
            explained.retain(|count| Some(count) == widest.or(counts.first()));
        }
        let seconds = seconds_left(&explained).max(0.0);
        let for_laggards = if repeats_in(seconds) < LEAST_REPEATS { 1 } else { MOST_REPEATS };
        let time = Duration::from_secs_f64(seconds);
        let repeats = Repeats { least: LEAST_REPEATS, most: MOST_REPEATS, time, for_laggards: Some(for_laggards) };
        Self { repeats, explained }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_thread_counts_double_up_to_the_cores_and_once_beyond() {
        assert_eq!(thread_counts(1), [1, 2]);
        assert_eq!(thread_counts(2), [1, 2, 4]);
        assert_eq!(thread_counts(6), [1, 2, 4, 6, 12]);
        assert_eq!(thread_counts(64), [1, 2, 4, 8, 16, 32, 64, 128]);
        assert_eq!(thread_counts(1024).last_chunk(), Some(&[512, 1024]));
    }

    #[test]
    fn the_least_that_is_scheduled_takes_about_a_minute_on_any_machine() {
        // Of 17 allocators on three workloads, the 11 behind one lock fall far behind on many threads.
        let (cells, contenders) = (3 * 17, 3 * 6);
        for cores in 1..=256 {
            let counts = thread_counts(cores);
            let Schedule { repeats, explained } = Schedule::new(&counts, cells, cores);
            let twice = match repeats.for_laggards {
                Some(1) => 2 * cells + (counts.len() - 2) * contenders,
                _ => counts.len() * cells,
            };
            let seconds = (counts.len() * cells) as f64 * (SECONDS_ONCE + SECONDS_FOR_A_REPEAT)
                + twice as f64 * SECONDS_FOR_A_REPEAT
                + (explained.len() * cells) as f64 * SECONDS_TO_EXPLAIN;
            assert!(seconds < if cores <= 64 { 76.0 } else { 95.0 }, "{seconds} s on {cores} cores");
            assert!(explained.contains(&cores));
        }
    }

    #[test]
    fn nothing_is_spared_on_two_cores_or_for_a_few_allocators() {
        for (cores, allocators) in [(2, 17), (64, 4)] {
            let counts = thread_counts(cores);
            let Schedule { repeats, explained } = Schedule::new(&counts, 3 * allocators, cores);
            assert_eq!((explained, repeats.for_laggards), (counts, Some(MOST_REPEATS)));
        }
    }
}
