//! What there is to say of threads that get in each other's way.

use heapquake_driver::internal::{median, three_digits};
use heapquake_driver::{Repeat, Run};

use super::figures::{percent, show_count, show_nanos};

/// A thread that makes less than this share of the busiest one's calls is starved. Time slices alone can halve
/// a thread's share of a short pass, so the bound is lower where threads outnumber cores.
const STARVED: f64 = 1.0 / 3.0;
const STARVED_WITHOUT_A_CORE: f64 = 1.0 / 6.0;
/// A smaller share of waiting is within the error of the samples.
const NOTABLE_WAITING: f64 = 0.03;
/// Speeds that differ by this factor are two.
const TWO_SPEEDS: f64 = 1.5;
/// Repeats within this factor of each other have one speed.
const ONE_SPEED: f64 = 1.25;

/// A sentence of a `title` and some `entries`, unless there are none.
pub(super) fn listing(title: &str, entries: impl Iterator<Item = String>) -> Option<String> {
    let entries: Vec<String> = entries.collect();
    (!entries.is_empty()).then(|| format!("{title}: {}.", entries.join(", ")))
}

pub(super) fn waiting(group: &[&Run]) -> Option<String> {
    let entries = group.iter().filter_map(|run| {
        let share = run.waiting_share.filter(|&share| share >= NOTABLE_WAITING)?;
        Some(format!("{} {}", run.allocator, percent(share)))
    });
    listing("Time that the threads spent waiting for a lock", entries)
}

/// On a busy machine it may be another program that starves a thread.
pub(super) fn starves_a_thread(run: &Run) -> bool {
    let least = if run.oversubscribed { STARVED_WITHOUT_A_CORE } else { STARVED };
    !run.machine_was_busy && run.evenness.is_some_and(|evenness| evenness < least)
}

pub(super) fn starvation(group: &[&Run]) -> Option<String> {
    let starving = group.iter().filter(|run| starves_a_thread(run));
    let entries = starving.filter_map(|run| Some(format!("{} {}", run.allocator, percent(run.evenness?))));
    listing("These starve a thread, which flatters their throughput. Its calls over the busiest thread's", entries)
}

/// The speeds in the repeats for which the machine had moved its cores, if those made a difference.
pub(super) fn speeds_on_other_cores(group: &[&Run]) -> Option<String> {
    let moved = |repeat: &&Repeat| repeat.cores_had_moved;
    let repeats = || group.iter().flat_map(|run| &run.repeats);
    let usual = median(repeats().filter(|repeat| !moved(repeat)).filter_map(|repeat| repeat.core_round_trip_ns))?;
    let other = median(repeats().filter(moved).filter_map(|repeat| repeat.core_round_trip_ns))?;
    let entries = group.iter().filter_map(|run| {
        let ratio =
            median(run.repeats.iter().filter(moved).map(|repeat| repeat.ops_per_second))? / run.ops_per_second?;
        (ratio.max(1.0 / ratio) >= TWO_SPEEDS).then(|| format!("{} {}×", run.allocator, three_digits(ratio)))
    });
    let [usual, other] = [usual, other].map(show_nanos);
    listing(
        &format!(
            "The figures are for cores {usual} apart. While the machine had them {other} apart, these had another speed"
        ),
        entries,
    )
}

/// The slower and the faster speed of a cell whose repeats fall into two tight clusters on the same cores.
fn two_speeds_of(run: &Run) -> Option<[f64; 2]> {
    let mut speeds: Vec<f64> = run.counted_repeats().map(|repeat| repeat.ops_per_second).collect();
    speeds.sort_by(f64::total_cmp);
    let split = 1 + speeds.windows(2).position(|pair| pair[1] >= TWO_SPEEDS * pair[0])?;
    let speed = |cluster: &[f64]| match cluster {
        [slowest, .., fastest] if *fastest <= ONE_SPEED * slowest => median(cluster.iter().copied()),
        _ => None,
    };
    Some([speed(&speeds[..split])?, speed(&speeds[split..])?])
}

pub(super) fn two_speeds(group: &[&Run]) -> Option<String> {
    let entries = group.iter().filter(|run| !run.machine_was_busy).filter_map(|run| {
        let [slow, fast] = two_speeds_of(run)?.map(show_count);
        Some(format!("{} {slow} and {fast}", run.allocator))
    });
    listing("These have two speeds, in ops per second, and each repeat ran at one of them", entries)
}
