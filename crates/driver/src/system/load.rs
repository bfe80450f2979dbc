//! How much of the machine other programs take.

use std::time::{Duration, Instant};

use rustix::thread::sched_getaffinity;

use super::usage::Usage;

/// The kernel counts in hundredths of a second, so a shorter watch tells nothing.
const SHORTEST_WATCH: Duration = Duration::from_millis(300);

pub(crate) struct LoadWatch {
    started: Instant,
    spare_seconds: Option<f64>,
}

/// The ticks for which the cores that `is_ours` accepts have been idle, by the text of `/proc/stat`.
fn idle_ticks(stat: &str, is_ours: impl Fn(usize) -> bool) -> Option<u64> {
    let of_a_core = |line: &str| {
        let mut words = line.split_whitespace();
        words.next()?.strip_prefix("cpu")?.parse().ok().filter(|&core| is_ours(core))?;
        // The fourth and the fifth figure are the idle time and the wait for a disk.
        words.skip(3).take(2).map(|ticks| ticks.parse::<u64>().ok()).sum::<Option<u64>>()
    };
    stat.lines().filter_map(of_a_core).reduce(|sum, ticks| sum + ticks)
}

/// The time that our cores have spent idle, or on this process and its children. Time that a
/// hypervisor gave to others is neither.
fn spare_seconds() -> Option<f64> {
    let stat = std::fs::read_to_string("/proc/stat").ok()?;
    let allowed = sched_getaffinity(None).ok()?;
    let ticks = idle_ticks(&stat, |core| core < rustix::thread::CpuSet::MAX_CPU && allowed.is_set(core))?;
    Some(
        ticks as f64 / rustix::param::clock_ticks_per_second() as f64
            + Usage::own().cpu_seconds
            + Usage::of_children().cpu_seconds,
    )
}

impl LoadWatch {
    pub(crate) fn start() -> Self {
        Self { started: Instant::now(), spare_seconds: spare_seconds() }
    }

    /// Whether others have left fewer cores than `threads` need, since the start.
    pub(crate) fn was_too_busy_for(&self, threads: usize) -> bool {
        /// A machine at rest has this much of a core's work of its own.
        const SLACK: f64 = 0.25;
        let elapsed = self.started.elapsed();
        let spare_cores =
            self.spare_seconds.zip(spare_seconds()).map(|(before, now)| (now - before) / elapsed.as_secs_f64());
        elapsed >= SHORTEST_WATCH && spare_cores.is_some_and(|spare| spare < threads.min(super::cores()) as f64 - SLACK)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_cores_count() {
        let stat =
            "cpu  9 9 9 900 90 0 0 7\ncpu0 1 1 1 100 10 0 0 7\ncpu1 1 1 1 200 20 0 0 0\ncpu2 1 1 1 400 40\nintr 5\n";
        assert_eq!(idle_ticks(stat, |core| core != 1), Some(550));
        assert_eq!(idle_ticks("intr 5", |_| true), None);
    }
}
