//! Passes that last for a time: a soak, and the progress during `duration`.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};
use std::time::Duration;

use heapquake_driver::{Allocator, Comparison, FaultKind, Progress, Verdict};

use crate::{profile, unhurried};

const KEYS: &str = "threads = 2\nlive = 200\nremote_free = 0.2";

#[test]
fn the_cells_of_a_soak_share_its_time_and_their_intervals_add_up() {
    let [one, other] = ["tlsf+spin", "thread-cached"].map(|spec| Allocator::parse(spec).unwrap());
    let comparison = Comparison::new().allocator(one).allocator(other).workload(profile(KEYS));
    let mut told = 0;
    let results = comparison
        .soak(Duration::from_millis(1200))
        .run_with_progress(|progress| told += usize::from(matches!(progress, Progress::Soaking { .. })))
        .unwrap();
    assert!(results.runs[0].soak_seconds.unwrap() <= 0.6);
    assert_eq!(told, results.runs.iter().map(|run| run.intervals.len()).sum::<usize>());
    for run in &results.runs {
        assert!(run.verdict == Verdict::Pass && run.verified_ops > run.ops && run.kept_rss_bytes.is_some(), "{run:?}");
        assert_eq!(run.intervals.iter().map(|interval| interval.ops).sum::<u64>(), run.ops);
        assert_eq!(run.intervals.iter().map(|interval| interval.all_calls_ns.count).sum::<u64>(), run.ops);
        assert_eq!(run.all_calls_ns.as_ref().unwrap().count, run.ops);
        assert!(run.intervals.iter().all(|interval| interval.live_bytes > 0));
    }
}

/// Gives the block of its 3,000th call away a second time.
struct Forgetful {
    calls: AtomicU64,
    block: AtomicPtr<u8>,
}

// SAFETY: it is not sound, and runs only in the process of a pass.
unsafe impl GlobalAlloc for Forgetful {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if self.calls.fetch_add(1, Relaxed) != 3000 {
            // SAFETY: the caller's promise.
            self.block.store(unsafe { System.alloc(layout) }, Relaxed);
        }
        self.block.load(Relaxed)
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

#[test]
fn a_fault_ends_a_soak_and_the_intervals_before_it_are_kept() {
    static HEAP: Forgetful = Forgetful { calls: AtomicU64::new(0), block: AtomicPtr::new(std::ptr::null_mut()) };
    let comparison = Comparison::new().allocator(Allocator::global("forgetful", &HEAP)).workload(profile("live = 200"));
    let results = comparison.soak(Duration::from_secs(20)).rate(10_000).shrink_time(Duration::ZERO).run().unwrap();
    let (run, fault) = (&results.runs[0], results.faults().next().unwrap());
    assert!(matches!(fault.kind, FaultKind::Overlap | FaultKind::Corruption), "{fault}");
    assert!(run.verdict == Verdict::Fail && !run.intervals.is_empty());
    assert!(fault.command.as_ref().unwrap().contains("--soak"));
}

#[test]
fn progress_moves_during_a_pass_that_lasts_for_a_time() {
    let stop = Arc::new(AtomicBool::new(false));
    let comparison = unhurried().allocator(Allocator::parse("tlsf").unwrap()).workload(profile("live = 200"));
    let mut shares = Vec::new();
    let watch = |progress: Progress| {
        if let Progress::Working { done, .. } = progress {
            shares.push(done);
            stop.store(shares.len() >= 2, Relaxed);
        }
    };
    comparison.duration(Duration::from_secs(60)).interrupt(stop.clone()).run_with_progress(watch).unwrap();
    // The first of the four passes is a quarter of the whole.
    assert!(shares[0] < shares[1] && shares[1] < 0.25, "{shares:?}");
}
