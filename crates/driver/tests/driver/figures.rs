use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use heapquake_alloc::{Locked, Region, SpinLock, Tlsf};
use heapquake_driver::{Allocator, Run, Verdict, Workload};

use crate::{profile, run_one, unhurried};

fn count(run: &Run, call: &str) -> u64 {
    run.latency_ns.get(call).map_or(0, |latency| latency.count)
}

#[test]
fn every_shape_of_workload_makes_exactly_its_ops() {
    let shapes = [
        "",
        "remote_free = 0.3",
        "remote_free = 1\nfree_order = 'fifo'",
        "roles = 'producer-consumer'",
        "turnover = 500\nremote_free = 0.1",
        "free_order = 'lifo'\nmix = { malloc = 1, realloc = 1 }",
        "remote_free = 0.5\n[[phase]]\nops = 700\n[[phase]]\nlive = 30\n[[phase]]\nlive = 900\nops = 1000",
    ];
    for keys in shapes {
        for threads in [2, 3, 8] {
            let run =
                run_one("tlsf+arenas", profile(&format!("threads = {threads}\nops = 20_011\nlive = 300\n{keys}")));
            assert_eq!(
                (run.verdict, run.ops, run.stopped_at_budget),
                (Verdict::Pass, 20_011, false),
                "{keys} {:?}",
                run.fault
            );
            assert_eq!(run.all_calls_ns.unwrap().count, 20_011, "{keys}");
        }
    }
}

#[test]
fn the_calls_follow_the_mix() {
    let run = run_one("tlsf", profile("ops = 90_000\nlive = 100\nmix = { malloc = 5, calloc = 3, realloc = 2 }"));
    for (call, expected) in [("malloc", 25_000), ("calloc", 15_000), ("realloc", 10_000), ("free", 40_000)] {
        assert!(count(&run, call).abs_diff(expected) < 1000, "{call}: {}", count(&run, call));
    }
}

#[test]
fn a_heap_that_was_resident_beforehand_gets_no_memory_figure() {
    let mut bytes = vec![std::mem::MaybeUninit::new(1u8); 16 << 20];
    let heap: Locked<_, SpinLock> = Locked::new(Tlsf::new(Region::from_slice(&mut bytes)).unwrap());
    let comparison = unhurried().allocator(Allocator::global("resident", &heap));
    let run = comparison.workload(profile("live = 40_000\nops = 1000")).run().unwrap().runs.remove(0);
    assert_eq!((run.verdict, run.peak_rss_bytes, run.fragmentation), (Verdict::Pass, None, None));
    assert!(run.warnings.iter().any(|warning| warning.contains("resident before")));
}

#[test]
fn the_default_is_five_to_fifteen_repeats() {
    let comparison = heapquake_driver::Comparison::new().allocator(Allocator::parse("tlsf").unwrap());
    let run = comparison.workload(profile("live = 10\nops = 100")).run().unwrap().runs.remove(0);
    assert!((5..=15).contains(&run.repeats.len()), "{}", run.repeats.len());
}

#[test]
fn memory_figures_are_the_heaps_own() {
    let workload = profile("ops = 300_000\nlive = 10_000\nsizes = { distribution = 'fixed', size = 2100 }");
    let run = run_one("tlsf", workload.clone());
    assert_eq!(run.peak_live_bytes, 21_000_000);
    assert!(run.peak_rss_bytes.unwrap() > 20_000_000);
    assert!(run.fragmentation.unwrap() < 0.2 && run_one("buddy", workload).fragmentation.unwrap() > 0.4);
}

#[test]
fn a_full_heap_is_counted_and_is_no_fault() {
    let run = run_one("tlsf", profile("ops = 10_000\nlive = 2000\nheap_size = '64KiB'"));
    assert_eq!(run.verdict, Verdict::Pass);
    assert!(run.failed_allocations > 1000);
    assert_eq!(run.peak_live_bytes, 100 * ((65_536 - 16) / 112));
}

#[test]
fn a_heap_that_serves_nothing_is_skipped() {
    for heap_size in [10, 64] {
        let run = run_one("tlsf", profile(&format!("ops = 100\nlive = 10\nheap_size = {heap_size}")));
        assert_eq!(run.verdict, Verdict::Skipped);
        assert!(run.reason.is_some());
    }
}

#[test]
fn an_endless_plan_stops_at_the_budget_and_says_so() {
    let comparison = unhurried().allocator(Allocator::parse("tlsf").unwrap()).budget(Duration::from_millis(50));
    let run = comparison.workload(profile("ops = '1000G'\nlive = 10")).run().unwrap().runs.remove(0);
    assert!(run.verdict == Verdict::Pass && run.stopped_at_budget && run.ops < 1_000_000_000_000);
    assert_eq!((run.peak_rss_bytes, run.kept_rss_bytes, run.fragmentation), (None, None, None));
}

#[test]
fn two_hundred_and_fifty_six_threads_work() {
    let comparison = unhurried().allocator(Allocator::parse("tlsf+spin").unwrap()).threads([256]).ops(30_000);
    let run = comparison.workload(Workload::load("mixed-sizes").unwrap()).run().unwrap().runs.remove(0);
    assert_eq!((run.verdict, run.ops), (Verdict::Pass, 30_000));
}

#[test]
fn under_a_pace_a_stall_is_charged_to_every_call_that_it_delays() {
    struct Stalling(AtomicUsize);
    // SAFETY: it is the system's allocator.
    unsafe impl GlobalAlloc for Stalling {
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            if self.0.fetch_add(1, Ordering::Relaxed) == 1500 {
                std::thread::sleep(Duration::from_millis(300));
            }
            // SAFETY: the caller's promise.
            unsafe { System.alloc(layout) }
        }

        unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
            // SAFETY: the caller's promise.
            unsafe { System.dealloc(block, layout) }
        }
    }
    // The stall comes early in a schedule of 200 ms, so most calls are due before it ends.
    let [service, paced] = ["", "rate = 20_000"].map(|keys| {
        let comparison = unhurried().allocator(Allocator::fresh("stalling", || Stalling(AtomicUsize::new(0))));
        comparison.workload(profile(&format!("ops = 4000\nlive = 10\n{keys}"))).run().unwrap().runs.remove(0)
    });
    assert_eq!((service.paced_rate, paced.paced_rate), (None, Some(20_000)));
    let [service, paced] = [service, paced].map(|run| run.all_calls_ns.unwrap());
    assert!(service.max >= 290_000_000 && service.p50 < 100_000_000 && paced.p50 > 100_000_000);
}

#[test]
fn a_seed_gives_the_same_plan_in_every_release() {
    let figures = |seed| {
        let comparison = unhurried().allocator(Allocator::parse("tlsf").unwrap()).threads([1]).ops(10_000).seed(seed);
        let run = comparison.workload(Workload::load("mixed-sizes").unwrap()).run().unwrap().runs.remove(0);
        (run.peak_live_bytes, count(&run, "calloc"), count(&run, "realloc"))
    };
    assert_eq!(figures(1), (7_456_938, 544, 253));
    assert_ne!(figures(2), figures(1));
}

#[test]
fn one_heap_under_two_locks_plays_the_same_ops_in_the_same_memory() {
    let comparison = ["tlsf", "tlsf+spin"]
        .map(|spec| Allocator::parse(spec).unwrap())
        .into_iter()
        .fold(unhurried(), |all, one| all.allocator(one));
    let runs =
        comparison.threads([1]).ops(100_000).workload(Workload::load("fragmentation").unwrap()).run().unwrap().runs;
    assert_eq!((runs[0].ops, runs[0].peak_live_bytes), (runs[1].ops, runs[1].peak_live_bytes));
    assert!(runs[0].peak_rss_bytes.unwrap().abs_diff(runs[1].peak_rss_bytes.unwrap()) < 512 << 10);
    assert!(runs[0].timeline.is_sorted_by_key(|sample| sample.ops) && runs[0].timeline.last().unwrap().ops > 190_000);
}

#[test]
fn the_histogram_holds_every_repeat_and_the_slowest_call_of_any() {
    let comparison = unhurried().repeats(3).allocator(Allocator::parse("tlsf").unwrap());
    let run = comparison.workload(profile("live = 10\nops = 1000")).run().unwrap().runs.remove(0);
    let (all, slowest) = (run.all_calls_ns.unwrap(), run.repeats.iter().map(|repeat| repeat.all_calls_ns.max).max());
    assert_eq!((all.count, Some(all.max)), (3000, slowest));
}

#[test]
fn every_page_is_written_unless_the_profile_says_otherwise() {
    // glibc maps each block of this size anew.
    let faults_for = |keys: &str| {
        let run = run_one(
            "system",
            profile(&format!("live = 1\nops = 4\nsizes = {{ distribution = 'fixed', size = '40MiB' }}\n{keys}")),
        );
        assert!(run.cpu_seconds > Some(0.0) && run.kept_rss_bytes < Some(4 << 20), "{:?}", run.kept_rss_bytes);
        (run.page_faults.unwrap(), run.peak_rss_bytes.unwrap() >> 20)
    };
    let (every_page, first_byte) = (faults_for(""), faults_for("touch = 'first-byte'"));
    assert!(every_page.0 >= 40 && every_page.1 >= 39, "{every_page:?}");
    assert!(first_byte.0 < 40 && first_byte.1 < 8, "{first_byte:?}");
}

#[test]
fn threads_that_take_turns_have_one_live_set_between_them() {
    let run = run_one("tlsf", profile("threads = 3\nroles = 'in-turn'\nlive = 1000\nops = 12_000"));
    assert_eq!((run.verdict, run.ops, run.oversubscribed), (Verdict::Pass, 12_000, false));
    assert!(
        (100_000..140_000).contains(&run.peak_live_bytes) && run.kept_rss_bytes.is_some(),
        "{}",
        run.peak_live_bytes
    );
}

#[test]
fn blocks_that_another_thread_has_freed_are_not_live() {
    let keys = "roles = 'producer-consumer'\nthreads = 2\nlive = 4\nops = 1000";
    let run = run_one("tlsf+spin", profile(&format!("{keys}\nsizes = {{ distribution = 'fixed', size = '1MiB' }}")));
    assert!(run.peak_live_bytes <= 8 << 20, "{}", run.peak_live_bytes);
    assert!(run.peak_rss_bytes.is_some(), "{:?}", run.warnings);
}

#[test]
fn a_schedule_that_outlasts_the_budget_still_gives_the_whole_peak() {
    let phases = "[[phase]]\nlive = 10\nops = 4000\n[[phase]]\nlive = 2000\nops = 4000";
    let workload = profile(&format!("rate = 100\nsizes = {{ distribution = 'fixed', size = 4000 }}\n{phases}"));
    let comparison = unhurried().allocator(Allocator::parse("tlsf").unwrap()).budget(Duration::from_secs(1));
    let run = comparison.workload(workload).run().unwrap().runs.remove(0);
    assert!(run.peak_rss_bytes.unwrap() > 7_000_000);
}

#[test]
fn threads_that_work_in_turn_are_not_paced() {
    let run = run_one("tlsf+spin", profile("roles = 'in-turn'\nthreads = 3\nlive = 100\nops = 20_000\nrate = 1000"));
    assert_eq!((run.verdict, run.paced_rate), (Verdict::Pass, None));
    assert!(run.warnings.iter().any(|warning| warning.contains("not paced")));
}

#[test]
fn a_rate_is_reached_when_threads_do_unequal_work() {
    // Thread 0 makes nearly all the calls, and at its start frees a block that thread 1 allocates at its end.
    let mut script =
        "1 malloc a 16\n1 free a\n".repeat(10) + "1 malloc late 16\n2 malloc b 16\n2 free b\n0 free late\n";
    script += &"0 malloc c 16\n0 free c\n".repeat(490);
    let workload = Workload::read("uneven.script", script.as_bytes()).unwrap();
    let comparison = unhurried().allocator(Allocator::parse("tlsf+mutex").unwrap()).ops(1000).rate(2000);
    let run = comparison.workload(workload).run().unwrap().runs.remove(0);
    let was_too_slow = run.warnings.iter().any(|warning| warning.contains("lower the rate"));
    assert!(
        !was_too_slow && run.all_calls_ns.as_ref().unwrap().p50 < 50_000_000,
        "{:?} {:?}",
        run.warnings,
        run.all_calls_ns
    );
}
