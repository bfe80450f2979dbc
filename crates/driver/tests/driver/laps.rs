//! Passes that go on after the plan's end, and how evenly their threads progress.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use heapquake_driver::{Allocator, Run};

use crate::{profile, run_one, unhurried};

/// The system's allocator, after a question that may delay or refuse a request.
struct Asking<F>(F);

// SAFETY: it is the system's allocator, or returns null.
unsafe impl<F: Fn() -> bool> GlobalAlloc for Asking<F> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        if (self.0)() { unsafe { System.alloc(layout) } } else { std::ptr::null_mut() }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}

const PHASES: &str = "[[phase]]\nops = 5000\n[[phase]]\nlive = 50\nops = 5000";

fn measure(heap: &(impl GlobalAlloc + Sync), keys: &str) -> Run {
    unhurried().allocator(Allocator::global("mine", heap)).workload(profile(keys)).run().unwrap().runs.remove(0)
}

#[test]
fn a_quick_allocator_is_timed_for_twenty_milliseconds_and_reports_the_plans_calls() {
    for keys in ["", "threads = 2\nremote_free = 0.3", PHASES] {
        let run = run_one("thread-cached", profile(&format!("ops = 100_001\nlive = 100\n{keys}")));
        let repeat = &run.repeats[0];
        assert!(repeat.throughput_seconds >= Some(0.02) && repeat.latency_seconds >= Some(0.02), "{keys}: {repeat:?}");
        assert_eq!((run.ops, run.stopped_at_budget), (100_001, false), "{keys}");
    }
}

#[test]
fn a_heap_that_runs_out_after_the_plan_is_judged_on_the_plan() {
    // The plan and its warm-up make about 101,000 requests.
    let requests = AtomicUsize::new(0);
    let run = measure(&Asking(|| requests.fetch_add(1, Relaxed) < 105_000), "ops = 100_000\nlive = 100");
    assert_eq!((run.ops, run.failed_allocations), (100_000, 0));
}

#[test]
fn memory_is_judged_before_the_extra_laps() {
    let requests = AtomicUsize::new(0);
    let leak_late = || {
        if requests.fetch_add(1, Relaxed) == 105_000 {
            std::mem::forget(std::hint::black_box(vec![1u8; 32 << 20]));
        }
        true
    };
    let run = measure(&Asking(leak_late), "ops = 100_000\nlive = 100");
    assert!(run.peak_rss_bytes.unwrap() < 16 << 20, "{:?}", run.peak_rss_bytes);
}

#[test]
fn a_thread_that_is_held_back_shows_in_the_evenness() {
    thread_local!(static NUMBER: Cell<Option<usize>> = const { Cell::new(None) });
    let (threads, requests) = (AtomicUsize::new(0), [const { AtomicUsize::new(0) }; 2]);
    // The second thread of each process sleeps at every thousandth request.
    let hold_back = || {
        let number = NUMBER.get().unwrap_or_else(|| threads.fetch_add(1, Relaxed) % 2);
        NUMBER.set(Some(number));
        if number == 1 && requests[number].fetch_add(1, Relaxed) % 1000 == 0 {
            std::thread::sleep(Duration::from_millis(3));
        }
        true
    };
    let run = measure(&Asking(hold_back), "threads = 2\nops = 100_000\nlive = 100");
    assert!(run.evenness.unwrap() < 0.33, "{:?}", run.evenness);
    let unlike = run_one("tlsf+arenas", profile("threads = 2\nops = 100_000\nlive = 100\nroles = 'producer-consumer'"));
    assert_eq!(unlike.evenness, None);
}
