//! A program of its own, since other tests' threads would leave resident pages in glibc's arenas.

use heapquake_driver::{Allocator, Comparison, Workload};

#[test]
fn pages_that_the_program_freed_earlier_do_not_flatter_the_system_heap() {
    let mut freed: Vec<_> = (0..400).map(|_| vec![1u8; 50_000]).collect();
    let _keeps_them_resident = freed.pop();
    drop(freed);
    let profile = "live = 40_000\nops = 1000\nsizes = { distribution = 'fixed', size = 100 }";
    let comparison = Comparison::new().repeats(1).allocator(Allocator::parse("system").unwrap());
    let run = comparison.workload(Workload::from_text("test", profile).unwrap()).run().unwrap().runs.remove(0);
    assert!(run.peak_rss_bytes.unwrap() >= run.peak_live_bytes * 3 / 4, "{:?}", run.peak_rss_bytes);
}
