//! Allocators that lie in shared mappings, which a fork does not copy.

use std::alloc::{GlobalAlloc, Layout, System};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use heapquake_alloc::{Heap, Lazy, SharedHeap, SharedOptions};
use heapquake_driver::{Allocator, Check, Comparison, FaultKind, Verdict, Workload};

/// Every job would copy the mappings of the other tests too.
fn alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn brief() -> Check {
    Check::new().seeds(1).ops(500).threads([2]).shrink_time(Duration::ZERO).scenario("edge-sizes").unwrap()
}

fn open(path: &std::path::Path) -> SharedHeap {
    // SAFETY: only shared heaps use the file.
    unsafe { SharedOptions::new().create(1 << 20).open(path) }.unwrap()
}

/// A shared mapping whose last word is a count, which starts as 7.
struct Counter {
    start: *mut libc::c_void,
    len: usize,
}

// SAFETY: only the count is used, and it is atomic.
unsafe impl Sync for Counter {}

impl Counter {
    fn at(start: *mut libc::c_void, len: usize) -> Self {
        assert_ne!(start, libc::MAP_FAILED);
        let counter = Self { start, len };
        counter.count().store(7, Relaxed);
        counter
    }

    fn mapped(len: usize, file: Option<&File>) -> Self {
        file.inspect(|file| file.set_len(len as u64).unwrap());
        let flags = libc::MAP_SHARED | if file.is_some() { 0 } else { libc::MAP_ANONYMOUS | libc::MAP_NORESERVE };
        let (access, file) = (libc::PROT_READ | libc::PROT_WRITE, file.map_or(-1, File::as_raw_fd));
        // SAFETY: the system chooses the address.
        Self::at(unsafe { libc::mmap(null_mut(), len, access, flags, file, 0) }, len)
    }

    fn in_system_v_memory(len: usize) -> Self {
        // SAFETY: the segment is new, and goes when it is unmapped.
        unsafe {
            let segment = libc::shmget(libc::IPC_PRIVATE, len, 0o600);
            let start = libc::shmat(segment, null_mut(), 0);
            libc::shmctl(segment, libc::IPC_RMID, null_mut());
            Self::at(start, len)
        }
    }

    fn count(&self) -> &AtomicU64 {
        // SAFETY: the word is inside the mapping, and aligned.
        unsafe { AtomicU64::from_ptr(self.start.byte_add(self.len - 8).cast()) }
    }
}

impl Drop for Counter {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's own.
        unsafe { libc::munmap(self.start, self.len) };
    }
}

#[test]
fn a_shared_heap_keeps_its_blocks_and_gains_none() {
    let _alone = alone();
    let heap = SharedHeap::anonymous(1 << 20).unwrap();
    heap.allocate(Layout::new::<u64>()).unwrap();
    let outcome = brief().run(&heap);
    assert_eq!(heap.usage().blocks, 1);
    outcome.unwrap();
    brief().run_allocator(|| &heap).unwrap();
    let results = Comparison::new()
        .allocator(Allocator::global("shared", &heap))
        .workload(Workload::load("small-churn").unwrap())
        .threads([1])
        .ops(1000)
        .repeats(1)
        .run()
        .unwrap();
    assert_eq!(results.runs[0].verdict, Verdict::Pass);
    assert_eq!((heap.usage().blocks, heap.recoveries()), (1, 0));
}

#[test]
fn a_heap_that_is_first_opened_by_a_job_gains_no_blocks() {
    static PATH: OnceLock<std::path::PathBuf> = OnceLock::new();
    static HEAP: Lazy<SharedHeap> = Lazy::new(|| Ok(open(PATH.get().unwrap())));
    let _alone = alone();
    let folder = tempfile::tempdir().unwrap();
    let path = PATH.get_or_init(|| folder.path().join("heap"));
    drop(open(path));
    let outcomes = [brief().run_fresh(|| open(path)), brief().run(&HEAP)];
    assert_eq!(open(path).usage().blocks, 0);
    outcomes.into_iter().for_each(Result::unwrap);
}

#[test]
fn every_kind_of_mapping_is_copied_with_its_contents() {
    const SPARSE: usize = 512 << 20;
    let _alone = alone();
    let file = tempfile::tempfile().unwrap();
    let named = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    let counters = [
        Counter::mapped(SPARSE, None),
        Counter::mapped(SPARSE, Some(&file)),
        Counter::mapped(SPARSE, Some(&File::options().read(true).write(true).open(&named).unwrap())),
        Counter::mapped(1 << 16, Some(&tempfile::tempfile().unwrap())),
        Counter::in_system_v_memory(1 << 16),
    ];
    let alias = Counter::mapped(SPARSE, Some(&file));
    let make = || {
        for counter in &counters {
            assert!(counter.count().fetch_add(1, Relaxed) >= 7);
        }
        assert_eq!(alias.count().load(Relaxed), counters[1].count().load(Relaxed));
        file.write_all_at(b"job", 0).unwrap();
        System
    };
    brief().run_fresh(make).unwrap();
    assert_eq!(counters.each_ref().map(|counter| counter.count().load(Relaxed)), [7; 5]);
    let mut first_bytes = [1; 3];
    file.read_exact_at(&mut first_bytes, 0).unwrap();
    assert_eq!(first_bytes, [0; 3]);
}

#[test]
fn a_mapping_that_keeps_changing_is_refused_only_if_a_job_touches_it() {
    let _alone = alone();
    let (counter, is_done) = (Counter::mapped(4096, None), AtomicBool::new(false));
    let check = brief();
    let [untouched, touched] = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                counter.count().fetch_add(1, Relaxed);
            }
        });
        let touch = || {
            counter.count().fetch_add(1 << 60, Relaxed);
            System
        };
        let outcomes = [check.run_fresh(|| System), check.run_fresh(touch)];
        is_done.store(true, Relaxed);
        outcomes
    });
    untouched.unwrap();
    // On a busy machine the writer may be kept waiting for long enough to make a copy.
    if let Err(fault) = touched {
        assert!(fault.kind == FaultKind::NotChecked && fault.message.contains("keeps changing"), "{fault}");
    }
    assert!(counter.count().load(Relaxed) < 1 << 60);
}

#[test]
fn a_mapping_that_is_too_large_to_copy_is_refused_only_if_a_job_touches_it() {
    let _alone = alone();
    // Nothing tells where the holes are in a file that is neither open nor has a name, unless it is in memory.
    let counter = Counter::mapped(2 << 30, Some(&tempfile::tempfile_in(env!("CARGO_TARGET_TMPDIR")).unwrap()));
    let check = brief();
    check.run_fresh(|| System).unwrap();
    let touch = || {
        counter.count().fetch_add(1, Relaxed);
        System
    };
    let fault = check.run_fresh(touch).unwrap_err();
    assert!(fault.kind == FaultKind::NotChecked && fault.message.contains("too large"), "{fault}");
    assert_eq!(counter.count().load(Relaxed), 7);
}

#[test]
fn a_fault_in_a_shared_mapping_is_still_found() {
    struct FreesNothing<'h>(&'h SharedHeap);
    // SAFETY: the blocks come from a sound heap.
    unsafe impl GlobalAlloc for FreesNothing<'_> {
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            // SAFETY: the caller's promise.
            unsafe { self.0.alloc(layout) }
        }

        unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
    }
    let _alone = alone();
    let heap = SharedHeap::anonymous(1 << 20).unwrap();
    let fault = brief()
        .workload(Workload::load("exhaustion").unwrap())
        .threads([1])
        .fail_fast(true)
        .run(&FreesNothing(&heap))
        .unwrap_err();
    assert_ne!(fault.kind, FaultKind::NotChecked, "{fault}");
    assert_eq!(heap.usage().blocks, 0);
}
