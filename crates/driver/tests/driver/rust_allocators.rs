//! `check` and its builder, as an allocator's own tests would use them.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use heapquake_driver::{Check, FaultKind, check};

use crate::broken::{Broken, Bug};

struct Counting(AtomicUsize);

// SAFETY: it is the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        assert!(layout.size() > 0);
        self.0.fetch_add(1, Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}

#[test]
fn an_unbounded_allocator_passes_and_is_really_called() {
    static ALLOCATOR: Counting = Counting(AtomicUsize::new(0));
    check(&ALLOCATOR).unwrap();
    assert!(ALLOCATOR.0.load(Relaxed) > 1000);
}

#[test]
fn a_small_bounded_heap_passes() {
    Check::new().seeds(1).run(&Broken::new(Bug::None, 20_000).unwrap()).unwrap();
}

#[test]
fn a_crash_is_returned_and_the_original_is_unharmed() {
    let heap = Broken::new(Bug::Crashes, 1 << 20).unwrap();
    assert_eq!(Check::new().shrink_time(Duration::ZERO).run(&heap).unwrap_err().kind, FaultKind::Crash);
    assert_eq!(heapquake_alloc::Heap::usage(&heap).blocks, 0);
}

#[test]
fn a_fault_shrinks_with_and_without_a_fork() {
    for in_process in [false, true] {
        let check = Check::new().in_process(in_process).shrink_time(Duration::from_secs(300));
        let fault = check.run_fresh(|| Broken::new(Bug::CallocSkipsZeroing, 1 << 20).unwrap()).unwrap_err();
        assert_eq!(fault.kind, FaultKind::CallocNotZero);
        assert!(fault.shrunk.as_ref().unwrap().operations <= 4, "{fault}");
        assert!(format!("{fault:?}").contains("\n    0 calloc "), "{fault}");
    }
}

#[test]
fn an_allocator_that_serves_nothing_is_no_pass() {
    struct Empty;
    // SAFETY: it returns no block.
    unsafe impl GlobalAlloc for Empty {
        unsafe fn alloc(&self, _: Layout) -> *mut u8 {
            std::ptr::null_mut()
        }

        unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
    }
    assert_eq!(check(&Empty).unwrap_err().kind, FaultKind::NotChecked);
    assert_eq!(Check::new().threads([0]).run(&System).unwrap_err().kind, FaultKind::NotChecked);
}
