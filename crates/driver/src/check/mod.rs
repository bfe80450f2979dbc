//! Correctness alone, over many seeds.

mod campaign;
mod limits;
mod scenario;
mod trial;

use std::alloc::GlobalAlloc;
use std::ops::Range;
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use campaign::Campaign;

use crate::allocator::{Allocator, Extent};
use crate::fault::{Fault, FaultKind};
use crate::host::{Host, KnownBounds};
use crate::input::InputError;
use crate::input::units::YEAR;
use crate::results::{Results, Verdict};
use crate::settings::{Progress, Settings, setters};
use crate::system::link::REFUSED;
use crate::workload::Workload;

/// Checks any Rust allocator for a few seconds, and returns the first fault.
///
/// It finds out by itself whether the heap is bounded. A bounded heap that is also the program's
/// global allocator is not filled, and its capacity is not judged. [`Check`] has the options.
///
/// ```
/// heapquake_driver::check(&std::alloc::System).unwrap();
/// ```
pub fn check<A: GlobalAlloc + Sync>(allocator: &A) -> Result<(), Fault> {
    Check::new().run(allocator)
}

/// Verifies an allocator on seed after seed, until the time is spent or a fault is found, and
/// shrinks that fault to a short script.
///
/// Each plan runs in a forked process, on its own copy of the allocator. So a crash or a hang is a
/// fault like any other, and a damaged heap is not left behind for the next test.
///
/// ```
/// use heapquake_alloc::{Locked, Region, SpinLock, Tlsf};
/// use heapquake_driver::Check;
///
/// let new_heap = || Locked::<_, SpinLock>::new(Tlsf::new(Region::anonymous(1 << 20).unwrap()).unwrap());
/// Check::new().threads([1, 4]).seeds(1).run_fresh(new_heap).unwrap();
/// ```
#[derive(Clone, Debug)]
pub struct Check {
    settings: Settings,
    duration: Duration,
    seeds: Option<u64>,
    shrink_time: Duration,
    fork_safety: bool,
    region: Option<Range<usize>>,
}

impl Default for Check {
    fn default() -> Self {
        Self::new()
    }
}

impl Check {
    /// A check that takes about three seconds, on the built-in workloads and on some of its own.
    pub fn new() -> Self {
        Self {
            settings: Settings::new(Duration::from_secs(10)),
            duration: Duration::from_secs(3),
            seeds: None,
            shrink_time: Duration::from_secs(15),
            fork_safety: false,
            region: None,
        }
    }

    setters!();

    /// Sets the time spent on each allocator. The first seed is always tried in full.
    #[must_use]
    pub fn duration(mut self, duration: Duration) -> Self {
        self.duration = duration.min(YEAR);
        self
    }

    /// Tries exactly this many seeds, however long they take.
    #[must_use]
    pub fn seeds(mut self, count: u64) -> Self {
        self.seeds = Some(count);
        self
    }

    /// Sets the time for shrinking a fault. The default is 15 s, and zero turns it off.
    #[must_use]
    pub fn shrink_time(mut self, limit: Duration) -> Self {
        self.shrink_time = limit.min(YEAR);
        self
    }

    /// Also checks that a child, forked while other threads allocate, can allocate.
    #[must_use]
    pub fn fork_safety(mut self, check: bool) -> Self {
        self.fork_safety = check;
        self
    }

    /// Holds the allocator given to [`run`](Self::run) or [`run_fresh`](Self::run_fresh) to these addresses.
    #[must_use]
    pub fn region(mut self, addresses: Range<usize>) -> Self {
        self.region = Some(addresses);
        self
    }

    /// Forks nothing: for an allocator with threads or shared mappings of its own, or for a
    /// debugger. A crash or a hang then ends the program, growth is not checked, and only an
    /// allocator from [`run_fresh`](Self::run_fresh) can have its fault shrunk.
    #[must_use]
    pub fn in_process(mut self, yes: bool) -> Self {
        self.settings.fork = !yes;
        self
    }

    /// Checks `allocator`, and returns the first fault.
    pub fn run<A: GlobalAlloc + Sync>(&self, allocator: &A) -> Result<(), Fault> {
        /// Keeps one check from forking while another holds a lock of the allocator that they share.
        static ORIGINALS: RwLock<()> = RwLock::new(());
        let allocator = Allocator::global("allocator", allocator);
        let unshrunk = Self { shrink_time: Duration::ZERO, ..self.clone() };
        if self.settings.fork {
            let _forking = ORIGINALS.read().unwrap_or_else(PoisonError::into_inner);
            self.verdict(allocator.clone())?;
        }
        let _alone = ORIGINALS.write().unwrap_or_else(PoisonError::into_inner);
        if !self.settings.fork {
            return unshrunk.verdict(allocator);
        }
        // The copies have passed. The original gets a turn too, since a fork can change how an
        // allocator behaves. Other tests may hold blocks in it, so its capacity is not judged.
        let mut last = unshrunk.in_process(true).fork_safety(false).seeds(1).ops(10_000);
        last.settings.workloads = vec![Workload::load("small-churn").map_err(not_checked)?];
        last.verdict(Allocator { extent: Extent::Unbounded, ..allocator }).or_else(|fault| match fault.kind {
            FaultKind::NotChecked => Ok(()),
            _ => Err(fault),
        })
    }

    /// Checks allocators from `make`, a new one for each plan, and returns the first fault. Each is
    /// moved once before its first use.
    pub fn run_fresh<A: GlobalAlloc + Sync>(&self, make: impl Fn() -> A) -> Result<(), Fault> {
        self.verdict(Allocator::fresh("allocator", make))
    }

    fn verdict(&self, allocator: Allocator) -> Result<(), Fault> {
        let allocator = self.region.iter().cloned().fold(allocator, Allocator::region);
        let results = self.run_all(&[allocator], |_| ()).map_err(not_checked)?;
        let runs = &results.runs;
        if let Some((run, fault)) = runs.iter().find_map(|run| Some((run, run.fault.clone()?))) {
            let message =
                format!("{} (workload {}, threads {}, seed {})", fault.message, run.workload, run.threads, run.seed);
            return Err(Fault { message, command: None, ..fault });
        }
        if let Some(reason) = refusal(&results) {
            return Err(not_checked(reason));
        }
        match runs.iter().find_map(|run| run.reason.as_ref()) {
            _ if runs.iter().any(|run| run.verdict == Verdict::Pass) => Ok(()),
            reason => Err(not_checked(reason.map_or("no seed was tried", String::as_str))),
        }
    }

    /// Checks each of `allocators`, and tells `progress` how far it is. A fault is part of the
    /// results; the error is for settings that cannot be run.
    pub fn run_all(&self, allocators: &[Allocator], mut progress: impl FnMut(Progress)) -> Result<Results, InputError> {
        let groups = self.settings.groups()?;
        if self.seeds == Some(0) {
            return Err(InputError::new("seeds must be at least 1"));
        }
        let mut results = Results::begin(self.settings.notes());
        for (number, allocator) in allocators.iter().enumerate() {
            let mut working = |done: f64, on: &str| {
                progress(Progress::Working { done: (number as f64 + done.min(1.0)) / allocators.len() as f64, on });
            };
            let host = Host { allocator, settings: &self.settings, known: &KnownBounds::default() };
            for run in Campaign::new(self, &host, &mut working).run(&groups) {
                progress(Progress::Finished(&run));
                results.runs.push(run);
            }
            results.interrupted = self.settings.isolation().interrupted();
            if results.interrupted {
                break;
            }
        }
        Ok(results)
    }
}

/// Why a check was cut short, if the system kept it from running a plan.
pub fn refusal(results: &Results) -> Option<&str> {
    results.runs.iter().filter_map(|run| run.reason.as_deref()).find(|reason| reason.starts_with(REFUSED))
}

fn not_checked(reason: impl ToString) -> Fault {
    Fault::new(FaultKind::NotChecked, reason.to_string())
}
