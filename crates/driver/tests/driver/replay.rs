//! Traces with threads, which are played in step.

use std::fmt::Write;
use std::time::Duration;

use heapquake_driver::{Allocator, Check, Comparison, Run, Verdict, Workload};

use crate::unhurried;

/// Three threads pass blocks to five through a queue that never holds more than 16. The producers exit, and
/// others take their place.
fn service(blocks: u64) -> Workload {
    let mut text = String::new();
    for block in 1..=blocks + 16 {
        let producer = 10 + block % 3 + 3 * (block / 200);
        if block <= blocks {
            writeln!(text, "{producer}: malloc {:#x} 20000", 16 * block).unwrap();
        }
        if block % 200 >= 197 {
            writeln!(text, "{producer}: thread_done 0x0").unwrap();
        }
        if block > 16 {
            writeln!(text, "{}: free {:#x}", 1 + block % 5, 16 * (block - 16)).unwrap();
        }
    }
    Workload::from_text("service", &text).unwrap()
}

fn run(comparison: Comparison, workload: Workload) -> Run {
    comparison.allocator(Allocator::parse("tlsf+spin").unwrap()).workload(workload).run().unwrap().runs.remove(0)
}

#[test]
fn a_replay_reaches_the_recorded_peak_and_little_more_in_every_repeat() {
    for (ops, calls) in [(1, 1200), (3600, 3600)] {
        let run = run(unhurried().ops(ops), service(600));
        assert_eq!((run.verdict, run.ops, run.peak_live_bytes), (Verdict::Pass, calls, 17 * 20_000));
        let replayed = run.replayed_peak_live_bytes.unwrap();
        assert!((17 * 20_000..=19 * 20_000).contains(&replayed), "{replayed}");
        assert!(!run.live_bytes_strayed);
    }
}

#[test]
fn threads_that_took_turns_do_so_when_they_are_paced() {
    let turn = |thread: u32| format!("{thread}: malloc 0x10 100000\n{thread}: free 0x10\n").repeat(200);
    let workload = Workload::from_text("turns", &(turn(1) + &turn(2))).unwrap();
    let run = run(unhurried().ops(1).rate(4000), workload);
    assert_eq!((run.replayed_peak_live_bytes, run.all_calls_ns.unwrap().count), (Some(100_000), 800));
}

#[test]
fn a_check_plays_a_trace_in_a_heap_that_only_its_shape_fits() {
    let check = Check::new().workload(service(600)).heap_size(1 << 20).seeds(2).timeout(Duration::from_secs(60));
    let results = check.run_all(&[Allocator::parse("tlsf+spin").unwrap()], |_| ()).unwrap();
    let run = &results.runs[0];
    assert_eq!((run.verdict, run.failed_allocations), (Verdict::Pass, 0));
    assert!(run.verified_ops >= 1200);
}
