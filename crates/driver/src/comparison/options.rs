//! What a comparison is asked to do.

use std::time::Duration;

use super::sweep::Sweep;
use crate::allocator::Allocator;
use crate::input::units::YEAR;
use crate::settings::{Settings, setters};
use crate::workload::profile::Length;

/// Runs allocators on workloads: verifies each, then measures throughput, latency and memory in
/// interleaved repeats. Every pass runs in a forked process.
///
/// The heap that the program itself runs on starts each pass with pages that are resident already,
/// which flatters its memory figure. So let the `#[global_allocator]` be none of those compared.
///
/// ```
/// use heapquake_driver::{Allocator, Comparison, Estimator, Metric, Workload};
///
/// let results = Comparison::new()
///     .allocator(Allocator::parse("tlsf+spin")?)
///     .allocator(Allocator::global("std", &std::alloc::System))
///     .workload(Workload::load("small-churn")?)
///     .ops(10_000)
///     .run()?;
/// assert_eq!(results.faults().count(), 0);
/// assert_eq!(results.runs[0].ops, 10_000);
///
/// // How many times as long `std` takes as `tlsf+spin`, and whether a difference of over 5% is sure.
/// let time = Estimator::new().interleaved_runs(Metric::Throughput, &results.runs[0], &results.runs[1]).unwrap();
/// println!("{:.2} ({:.2} to {:.2}): {:?}", time.ratio, time.low, time.high, time.judge(0.05));
/// # Ok::<(), heapquake_driver::InputError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Comparison<'a> {
    pub(super) settings: Settings,
    pub(super) allocators: Vec<Allocator<'a>>,
    pub(super) repeats: Option<usize>,
    pub(super) budget: Option<Duration>,
    pub(super) rate: Option<u64>,
    pub(super) in_processes: bool,
    pub(super) kill_every: Option<Duration>,
    pub(super) shrink_time: Duration,
    pub(super) plays_all: bool,
    pub(super) sweep: Sweep,
    pub(super) soak: Option<Duration>,
}

impl Default for Comparison<'_> {
    fn default() -> Self {
        Self::new()
    }
}

impl<'a> Comparison<'a> {
    /// A comparison with no allocators yet.
    pub fn new() -> Self {
        Self {
            settings: Settings::new(Duration::from_secs(30)),
            allocators: Vec::new(),
            repeats: None,
            budget: None,
            rate: None,
            in_processes: false,
            kill_every: None,
            shrink_time: Duration::from_secs(5),
            plays_all: false,
            sweep: Sweep::default(),
            soak: None,
        }
    }

    /// Adds an allocator. One whose name is taken already is left out.
    #[must_use]
    pub fn allocator(mut self, mut allocator: Allocator<'a>) -> Self {
        allocator.factory = allocator.measured_factory.take().unwrap_or(allocator.factory);
        if self.allocators.iter().all(|other| other.name() != allocator.name()) {
            self.allocators.push(allocator);
        }
        self
    }

    setters!();

    /// Plays every built-in workload at its full length. Otherwise, with none named, three short ones are
    /// played, on 1, 2, 4 … threads up to the number of cores, and on twice as many.
    #[must_use]
    pub fn all_workloads(mut self, yes: bool) -> Self {
        self.plays_all = yes;
        self
    }

    /// Runs each pass for this long, instead of for a number of ops.
    #[must_use]
    pub fn duration(mut self, duration: Duration) -> Self {
        self.settings.length = Some(Length::Time(duration.min(YEAR)));
        self
    }

    /// Runs each profile with each of `values` for `key`, and with every combination if several keys are set.
    ///
    /// A key is written as in the profile, with dots to reach inside: `live`, `sizes.max`, `worker.threads` for the
    /// group or phase of that name, or `phase.2.live`. A value is TOML in which words need no quotes: `4KiB`, `[16, 64]`.
    /// Each cell has its values in [`Run::parameters`](crate::Run::parameters).
    ///
    /// ```
    /// use heapquake_driver::{Allocator, Comparison, Workload};
    ///
    /// let results = Comparison::new()
    ///     .allocator(Allocator::parse("tlsf")?)
    ///     .workload(Workload::load("small-churn")?)
    ///     .set("live", [100, 1000])
    ///     .ops(10_000)
    ///     .repeats(1)
    ///     .run()?;
    /// assert_eq!(results.runs[1].parameters["live"], "1000");
    /// # Ok::<(), heapquake_driver::InputError>(())
    /// ```
    #[must_use]
    pub fn set(mut self, key: &str, values: impl IntoIterator<Item = impl ToString>) -> Self {
        let values = values.into_iter().map(|value| value.to_string().trim().to_owned());
        self.sweep.0.push((key.trim().to_owned(), values.collect()));
        self
    }

    /// Gives each cell one long pass, which verifies every block and times every call, in place of the usual ones.
    /// The cells share `time` equally. Each has its latency and memory over time in
    /// [`Run::intervals`](crate::Run::intervals). The default workload is `mixed-sizes`.
    #[must_use]
    pub fn soak(mut self, time: Duration) -> Self {
        self.soak = Some(time.min(YEAR));
        self
    }

    /// Sets how often each cell is measured. The default is 5, and up to 15 if they take under 8 s
    /// in all; with no workload named, as many as fit in about a minute, from 2 to 15.
    #[must_use]
    pub fn repeats(mut self, repeats: usize) -> Self {
        self.repeats = Some(repeats);
        self
    }

    /// Stops a pass after this long, which makes its cell partial. The default is 2 s, or 100 ms with
    /// neither workload nor length named.
    #[must_use]
    pub fn budget(mut self, budget: Duration) -> Self {
        self.budget = Some(budget.min(YEAR));
        self
    }

    /// Issues the latency pass's calls at this many a second, over all threads, and counts each
    /// latency from the time that its call was due.
    #[must_use]
    pub fn rate(mut self, ops_per_second: u64) -> Self {
        self.rate = Some(ops_per_second);
        self
    }

    /// Spreads each workload over this many processes instead of threads, for `shared-memory`. A
    /// duration is then for a whole cell, and the default is one repeat of `mixed-sizes`.
    #[must_use]
    pub fn processes(mut self, count: usize) -> Self {
        (self.in_processes, self.settings.threads) = (true, vec![count]);
        self
    }

    /// Kills and replaces one of those processes this often.
    #[must_use]
    pub fn kill_every(mut self, interval: Duration) -> Self {
        self.kill_every = Some(interval.min(YEAR));
        self
    }

    /// Sets the time for shrinking an allocator's first fault. The default is 5 s, and zero turns it off.
    #[must_use]
    pub fn shrink_time(mut self, limit: Duration) -> Self {
        self.shrink_time = limit.min(YEAR);
        self
    }
}
