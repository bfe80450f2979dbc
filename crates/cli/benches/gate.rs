//! How often `compare` reports a regression: between runs of the same code, and on a real slowdown.

#[expect(dead_code, reason = "it times no command")]
mod common;

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::path::Path;
use std::process::Command;

use common::show;
use heapquake_driver::{Allocator, Comparison, Results, Workload};

/// As in the command line.
#[global_allocator]
static HARNESS_MEMORY: dlmalloc::GlobalDlmalloc = dlmalloc::GlobalDlmalloc;

const COMPARISONS: usize = 20;

/// The system's allocator, with so many steps of idle work in each allocation.
struct Slowed(u32);

// SAFETY: every call goes to `System`.
unsafe impl GlobalAlloc for Slowed {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        black_box((0..self.0).fold(1u64, |work, _| black_box(work.wrapping_mul(3))));
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}

fn slowed(steps: u32, threads: usize) -> Results {
    let heap = Slowed(steps);
    let comparison = Comparison::new().workload(Workload::load("small-churn").unwrap()).threads([threads]);
    comparison.allocator(Allocator::global("subject", &heap)).run().unwrap()
}

fn rate(results: &Results) -> f64 {
    results.runs[0].ops_per_second.unwrap()
}

/// The steps that halve the throughput.
fn calibrate(threads: usize) -> u32 {
    (0..4).fold(32, |steps, _| {
        let slowdowns = [(); 3].map(|()| rate(&slowed(0, threads)) / rate(&slowed(steps, threads)));
        let slowdown = heapquake_driver::internal::median(slowdowns).unwrap();
        (f64::from(steps) / (slowdown - 1.0).clamp(0.25, 4.0).powf(0.7)).round() as u32
    })
}

fn nine_cells() -> Results {
    let workloads = ["small-churn", "mixed-sizes", "server"].map(|name| Workload::load(name).unwrap());
    let allocators = ["tlsf", "thread-cached", "system"].map(|spec| Allocator::parse(spec).unwrap());
    let comparison = workloads.into_iter().fold(Comparison::new().ops(300_000), Comparison::workload);
    allocators.into_iter().fold(comparison, Comparison::allocator).run().unwrap()
}

fn regresses(folder: &Path, base: &Results, new: &Results) -> bool {
    std::fs::write(folder.join("base"), base.to_json()).unwrap();
    std::fs::write(folder.join("new"), new.to_json()).unwrap();
    let mut compare = Command::new(env!("CARGO_BIN_EXE_heapquake"));
    let status = compare.args(["compare", "base", "new"]).current_dir(folder).output().unwrap().status.code();
    assert!(matches!(status, Some(0 | 1)));
    status == Some(1)
}

fn main() {
    let folder = tempfile::tempdir().unwrap();
    let alarms = (0..COMPARISONS).filter(|_| regresses(folder.path(), &nine_cells(), &nine_cells())).count();
    println!("the same code, nine cells: {alarms} of {COMPARISONS} report a regression");
    for threads in [1, 2] {
        let steps = calibrate(threads);
        let pairs = [(); COMPARISONS].map(|()| (slowed(0, threads), slowed(steps, threads)));
        let found = pairs.iter().filter(|(base, new)| regresses(folder.path(), base, new)).count();
        println!("slowed, one cell of {threads} threads: {found} of {COMPARISONS} report a regression");
        show("    the slowdown", &pairs.each_ref().map(|(base, new)| rate(base) / rate(new)));
    }
}
