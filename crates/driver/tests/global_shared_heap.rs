//! A program whose global allocator lies in a shared mapping, which a fork does not copy.

use std::alloc::System;

use heapquake_alloc::{Heap, Lazy, SharedHeap};
use heapquake_driver::Check;

#[global_allocator]
static HEAP: Lazy<SharedHeap> = Lazy::new(|| Ok(SharedHeap::anonymous(64 << 20).unwrap()));

/// It is one test, because another would allocate while the blocks are counted.
#[test]
fn no_job_changes_the_programs_memory() {
    let check = Check::new().seeds(1).scenario("edge-sizes").unwrap();
    let blocks = || HEAP.get().unwrap().usage().blocks;
    let before = blocks();
    check.run_fresh(|| System).unwrap();
    check.run(&HEAP).unwrap();
    // The standard library keeps a few blocks from its first use of threads.
    assert!(blocks() < before + 16, "{before} blocks became {}", blocks());
    HEAP.get().unwrap().verify().unwrap();
}
