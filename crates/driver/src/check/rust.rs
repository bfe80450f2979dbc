//! Checking a Rust allocator from a test.

use std::alloc::GlobalAlloc;
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use super::options::Check;
use super::run::refusal;
use super::scenario;
use crate::allocator::{Adapter, Allocator, AnyAllocator, CallSite, Extent, Interface};
use crate::fault::{Fault, FaultKind, Rule};
use crate::results::Verdict;

/// Checks any Rust allocator for a few seconds. The error is its gravest fault, and prints them all.
///
/// The check finds out by itself whether the heap is bounded. A bounded heap that is also the program's
/// global allocator is not filled, and its capacity is not judged. [`Check`] has the options.
///
/// ```no_run
/// heapquake_driver::check(&std::alloc::System).unwrap();
/// ```
#[track_caller]
pub fn check<A: GlobalAlloc + Sync>(allocator: &A) -> Result<(), Fault> {
    Check::new().run(allocator)
}

/// Holds allocators from `make` to the whole contract of allocator-api2's `Allocator`, on one thread:
/// empty layouts, the length that is returned, and `grow`, `grow_zeroed` and `shrink` to any alignment.
///
/// ```no_run
/// use heapquake_alloc::{Locked, Region, SpinLock, Tlsf};
///
/// let new_heap = || Locked::<_, SpinLock>::new(Tlsf::new(Region::anonymous(1 << 20).unwrap()).unwrap());
/// heapquake_driver::check_allocator(new_heap).unwrap();
/// ```
#[track_caller]
pub fn check_allocator<Release, A: AnyAllocator<Release>>(make: impl Fn() -> A) -> Result<(), Fault> {
    Check::new().run_allocator(make)
}

/// Checks heaps that `make` puts on regions of the check's own. It gets a region's start and size.
///
/// The regions run from a few bytes to many MiB, at any address, are full of garbage, and have canaries and
/// guard pages on both sides. Each outlives its heap, and `make` may refuse one by a panic.
#[track_caller]
pub fn check_region<A: GlobalAlloc + Sync>(make: impl Fn(*mut u8, usize) -> A) -> Result<(), Fault> {
    Check::new().run_region(make)
}

impl Check {
    /// Checks `allocator`. The error is its gravest fault, and prints them all.
    #[track_caller]
    pub fn run<A: GlobalAlloc + Sync>(&self, allocator: &A) -> Result<(), Fault> {
        /// Keeps one check from forking while another holds a lock of the allocator that they share.
        static ORIGINALS: RwLock<()> = RwLock::new(());
        let allocator = Allocator::global("allocator", allocator).with_call_site(CallSite::here(Interface::Global));
        let unshrunk = Self { shrink_time: Duration::ZERO, stops_at_a_fault: true, ..self.clone() };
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
        let mut last = unshrunk.in_process(true).fork_safety(false).seeds(1);
        last.scenarios = vec![scenario::ON_THE_ORIGINAL];
        last.suppressions.waived = last.suppressions.waived.with(Rule::Service);
        last.settings.workloads.clear();
        last.verdict(Allocator { extent: Extent::Unbounded, ..allocator }).or_else(|fault| match fault.kind {
            FaultKind::NotChecked => Ok(()),
            _ => Err(fault),
        })
    }

    /// Checks allocators from `make`, a new one for each plan, as [`run`](Self::run) does. Each is
    /// moved once before its first use.
    #[track_caller]
    pub fn run_fresh<A: GlobalAlloc + Sync>(&self, make: impl Fn() -> A) -> Result<(), Fault> {
        self.verdict(Allocator::fresh("allocator", make).with_call_site(CallSite::here(Interface::FreshGlobal)))
    }

    /// Checks allocators from `make`, as [`check_allocator`] does.
    #[track_caller]
    pub fn run_allocator<Release, A: AnyAllocator<Release>>(&self, make: impl Fn() -> A) -> Result<(), Fault> {
        self.run_adapter(Adapter::of_allocator(make))
    }

    /// Checks heaps that `make` puts on regions, as [`check_region`] does.
    #[track_caller]
    pub fn run_region<A: GlobalAlloc + Sync>(&self, make: impl Fn(*mut u8, usize) -> A) -> Result<(), Fault> {
        self.verdict(Allocator::on_regions(make).with_call_site(CallSite::here(Interface::GlobalOnRegion)))
    }

    /// Checks a heap that is described by closures, on one thread.
    pub fn run_adapter<H>(&self, adapter: Adapter<H>) -> Result<(), Fault> {
        self.verdict(adapter.into_allocator(self.suppressions.max_align))
    }

    fn verdict(&self, allocator: Allocator) -> Result<(), Fault> {
        let allocator = match self.region.clone() {
            Some(addresses) => allocator.region(addresses),
            None => allocator,
        };
        let results = self.run_all(&[allocator], |_| ()).map_err(not_checked)?;
        let runs = &results.runs;
        let mut faults = runs.iter().filter_map(|run| {
            let fault = run.fault.clone()?;
            let message =
                format!("{} (workload {}, threads {}, seed {})", fault.message, run.workload, run.threads, run.seed);
            Some(Fault { message, command: None, ..fault })
        });
        if let Some(gravest) = faults.next() {
            return Err(Fault { others: faults.collect(), ..gravest });
        }
        if let Some(reason) = refusal(&results) {
            return Err(not_checked(reason));
        }
        if runs.iter().any(|run| run.verdict == Verdict::Pass) {
            return Ok(());
        }
        let reason = runs.iter().find_map(|run| run.reason.as_deref());
        Err(not_checked(reason.unwrap_or("no seed was tried")))
    }
}

fn not_checked(reason: impl ToString) -> Fault {
    Fault::new(FaultKind::NotChecked, reason.to_string())
}
