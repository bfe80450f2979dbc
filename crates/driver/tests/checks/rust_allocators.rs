//! `check` and its builder, as an allocator's own tests would use them.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use heapquake_alloc::allocator_api2::alloc::Allocator;
use heapquake_alloc::{Heap, Locked, Mutex, Region, Tlsf};
use heapquake_driver::{Check, FaultKind, check};

use crate::broken::{Broken, Bug};
use crate::profile;

fn brief() -> Check {
    Check::new().workload(profile("live = 50\nops = 1000")).seeds(1).shrink_time(Duration::ZERO)
}

fn tlsf(region: Region) -> Locked<Tlsf, Mutex> {
    Locked::new(Tlsf::new(region).unwrap())
}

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
    Check::new().seeds(1).duration(Duration::from_secs(1)).run(&Broken::new(Bug::None, 20_000).unwrap()).unwrap();
}

#[test]
fn a_crash_is_returned_and_the_original_is_unharmed() {
    let heap = Broken::new(Bug::Crashes, 1 << 20).unwrap();
    assert_eq!(Check::new().fail_fast(true).shrink_time(Duration::ZERO).run(&heap).unwrap_err().kind, FaultKind::Crash);
    assert_eq!(heap.usage().blocks, 0);
}

#[test]
fn a_fault_shrinks_with_and_without_a_fork() {
    for in_process in [false, true] {
        let check = Check::new().fail_fast(true).in_process(in_process).shrink_time(Duration::from_secs(300));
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

#[test]
fn a_heap_that_another_thread_is_using_passes() {
    let (heap, done) = (tlsf(Region::anonymous(16 << 20).unwrap()), AtomicBool::new(false));
    let verdict = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut held = Vec::new();
            while !done.load(Relaxed) {
                // A walk holds the lock, which a fork then copies.
                heap.walk(&mut |_| std::thread::sleep(Duration::from_micros(200) / (1 + held.len() as u32)));
                held.extend((held.len() < 20).then(|| heap.allocate(Layout::new::<u64>())));
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        let verdict = brief().seeds(10).run(&heap);
        done.store(true, Relaxed);
        verdict
    });
    verdict.unwrap();
}

#[test]
fn instances_whose_capacity_differs_a_little_pass() {
    let make = || tlsf(Region::anonymous((1 << 20) - 16 * (std::process::id() as usize % 64)).unwrap());
    brief().seeds(8).run_fresh(make).unwrap();
}

#[test]
fn a_large_arena_that_never_reuses_a_block_has_lost_capacity() {
    struct Bump(Region<'static>, AtomicUsize);
    // SAFETY: each block starts after the last one's end, and lies in the region.
    unsafe impl GlobalAlloc for Bump {
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            let extent = layout.size() + layout.align();
            let take = |used: usize| Some(used + extent).filter(|&end| layout.size() <= 1 << 20 && end <= self.0.len());
            let start = self.1.fetch_update(Relaxed, Relaxed, take).map(|used| used.next_multiple_of(layout.align()));
            start.map_or(std::ptr::null_mut(), |start| self.0.start().as_ptr().wrapping_add(start))
        }

        unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
    }
    let heap = Bump(Region::anonymous(1 << 30).unwrap(), AtomicUsize::new(0));
    assert_eq!(brief().run(&heap).unwrap_err().kind, FaultKind::LostCapacity);
}

#[test]
fn no_time_is_too_long_and_a_profiles_own_does_not_overrun_the_check() {
    let check = Check::new().timeout(Duration::MAX).shrink_time(Duration::MAX).seeds(1);
    check.clone().duration(Duration::MAX).workload(profile("live = 9\nops = 99")).run(&System).unwrap();
    check.duration(Duration::from_millis(1)).workload(profile("live = 9\nduration = '9h'")).run(&System).unwrap();
    assert_eq!(Check::new().timeout(Duration::ZERO).run(&System).unwrap_err().kind, FaultKind::NotChecked);
}

#[test]
fn a_crash_in_a_block_that_is_too_short_is_not_blamed_on_the_call() {
    struct OnePage;
    // SAFETY: the heap is not sound, and runs only in a process of its own.
    unsafe impl GlobalAlloc for OnePage {
        unsafe fn alloc(&self, _: Layout) -> *mut u8 {
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
            // SAFETY: the mapping is new.
            unsafe {
                let start = libc::mmap(std::ptr::null_mut(), 1 << 20, libc::PROT_NONE, flags, -1, 0);
                libc::mprotect(start, 1, libc::PROT_READ | libc::PROT_WRITE);
                start.cast()
            }
        }

        unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
    }
    let script = heapquake_driver::Workload::from_text("test", "0 malloc a 200000").unwrap();
    let fault =
        Check::new().workload(script).seeds(1).fail_fast(true).shrink_time(Duration::ZERO).run(&OnePage).unwrap_err();
    assert!(fault.message.contains("the call had returned 200000 bytes"), "{fault}");
}

#[test]
fn a_forked_child_asks_for_no_more_than_is_promised() {
    struct Small;
    // SAFETY: it is the system's allocator.
    unsafe impl GlobalAlloc for Small {
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            assert!(layout.size() <= 4096);
            // SAFETY: the caller's promise.
            unsafe { System.alloc(layout) }
        }

        unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
            // SAFETY: the caller's promise.
            unsafe { System.dealloc(block, layout) }
        }
    }
    let check = Check::new().scenario("fork").unwrap().seeds(1).duration(Duration::from_secs(1));
    check.timeout(Duration::from_secs(120)).max_size(4096).run(&Small).unwrap();
}

#[test]
fn a_check_in_the_same_process_leaves_nothing_in_the_forks_of_another() {
    let check = Check::new().duration(Duration::from_secs(1)).timeout(Duration::from_secs(60)).fail_fast(true);
    let only = |scenario| check.clone().scenario(scenario).unwrap();
    let heap = || tlsf(Region::anonymous(1 << 20).unwrap());
    let done = AtomicBool::new(false);
    let verdict = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                only("thread-life").seeds(1).in_process(true).run_fresh(heap).unwrap();
            }
        });
        let verdict = only("schedules").seeds(4).shrink_time(Duration::ZERO).run_fresh(heap);
        done.store(true, Relaxed);
        verdict
    });
    verdict.unwrap();
}
