//! Direct tests. Each holds one thread in the window of a race while other threads run through it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::Mutex;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{ptr, slice};

use crate::thread_heaps::owner_slot;
use crate::{DoubleInit, FreeListAba, LostRemoteFree, OrphanAba};

type Subject = &'static (dyn GlobalAlloc + Sync);

struct Hold {
    window: &'static str,
    reached: Sender<()>,
    resume: Receiver<()>,
}

thread_local! {
    static HOLD: Cell<Option<Hold>> = const { Cell::new(None) };
    static GLOBAL_CALLS: Cell<usize> = const { Cell::new(0) };
}

pub fn hold_if_asked(window: &str) {
    match HOLD.take() {
        Some(hold) if hold.window == window => {
            hold.reached.send(()).unwrap();
            hold.resume.recv().unwrap();
        }
        other => HOLD.set(other),
    }
}

/// A thread that runs jobs on request, so that a test decides when it takes a heap and when it exits.
struct Worker(Sender<Box<dyn FnOnce() + Send>>, JoinHandle<()>);

impl Worker {
    fn new() -> Self {
        let (jobs, queue) = channel::<Box<dyn FnOnce() + Send>>();
        Self(jobs, thread::spawn(move || queue.into_iter().for_each(|job| job())))
    }

    /// Starts a worker that has made one allocation, and returns that block too.
    fn with_block(subject: Subject) -> (Self, usize) {
        let worker = Self::new();
        let block = worker.run(move || alloc(subject));
        (worker, block)
    }

    fn begin<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> Receiver<T> {
        let (answer, result) = channel();
        self.0.send(Box::new(move || answer.send(job()).unwrap())).unwrap();
        result
    }

    fn run<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        self.begin(job).recv().unwrap()
    }

    fn exit(self) {
        drop(self.0);
        self.1.join().unwrap();
    }

    /// Allocates a block, and stays in the window while another thread runs `meanwhile`. Returns both results.
    fn alloc_during<T: Send + 'static>(
        &self,
        subject: Subject,
        window: &'static str,
        meanwhile: impl FnOnce() -> T + Send + 'static,
    ) -> (usize, T) {
        let ((reached, has_reached), (go_on, resume)) = (channel(), channel());
        let block = self.begin(move || {
            HOLD.set(Some(Hold { window, reached, resume }));
            alloc(subject)
        });
        has_reached.recv_timeout(Duration::from_secs(60)).expect("the worker reaches the window");
        let result = Worker::new().begin(meanwhile);
        // A sound allocator may make the other thread wait for the held one, so the hold has a time limit.
        let early = result.recv_timeout(Duration::from_secs(2));
        go_on.send(()).unwrap();
        (block.recv().unwrap(), early.or_else(|_| result.recv()).unwrap())
    }
}

const BLOCK: Layout = Layout::new::<[u64; 8]>();

fn alloc(subject: Subject) -> usize {
    // SAFETY: the size is not zero.
    let block = unsafe { subject.alloc(BLOCK) };
    assert!(!block.is_null());
    block.expose_provenance()
}

fn free(subject: Subject, block: usize) {
    // SAFETY: the tests free only blocks that `alloc` gave them, and each once.
    unsafe { subject.dealloc(ptr::with_exposed_provenance_mut(block), BLOCK) }
}

fn hands_out_a_live_block(subject: Subject) -> bool {
    let (top, below) = (alloc(subject), alloc(subject));
    free(subject, below);
    free(subject, top);
    let (_, kept) = Worker::new().alloc_during(subject, "pop", move || {
        let (borrowed, kept) = (alloc(subject), alloc(subject));
        free(subject, borrowed);
        kept
    });
    alloc(subject) == kept
}

fn gives_one_heap_to_two_threads(subject: Subject) -> bool {
    let ((top, _), (below, _)) = (Worker::with_block(subject), Worker::with_block(subject));
    below.exit();
    top.exit();
    let slow = Worker::new();
    let (_, (_keeper, kept)) = slow.alloc_during(subject, "pop", move || {
        let ((borrower, _), keeper) = (Worker::with_block(subject), Worker::with_block(subject));
        borrower.exit();
        keeper
    });
    // SAFETY: both blocks come from thread heaps, so their chunks name their owners.
    let owner = |block| unsafe { owner_slot(ptr::with_exposed_provenance_mut(block)).read() };
    ptr::eq(owner(alloc(subject)), owner(kept))
}

fn loses_a_freed_block(subject: Subject) -> bool {
    let owner = Worker::new();
    let (first, second) = owner.run(move || (alloc(subject), alloc(subject)));
    free(subject, first);
    let (block, ()) = owner.alloc_during(subject, "take-all", move || free(subject, second));
    block != second && owner.run(move || (0..100_000).all(|_| alloc(subject) != second))
}

fn hands_out_the_first_block_twice(subject: Subject) -> bool {
    let (slow, fast) = Worker::new().alloc_during(subject, "set-up", move || alloc(subject));
    slow == fast
}

/// This global allocator counts each thread's allocations, to show that the subjects make none.
struct Counting;

#[global_allocator]
static COUNTING: Counting = Counting;

// SAFETY: every call goes to the system allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        GLOBAL_CALLS.set(GLOBAL_CALLS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(block, layout) }
    }
}

/// A block that is filled with one byte, and is checked and freed when it is dropped.
struct Filled(Subject, usize, Layout, u8);

impl Filled {
    fn new(subject: Subject, layout: Layout, byte: u8) -> Self {
        // SAFETY: the size is not zero, and the block is used only within that size.
        unsafe {
            let block = subject.alloc_zeroed(layout);
            assert!(!block.is_null() && block.addr().is_multiple_of(layout.align()));
            assert!(slice::from_raw_parts(block, layout.size()).iter().all(|&found| found == 0));
            block.write_bytes(byte, layout.size());
            Self(subject, block.expose_provenance(), layout, byte)
        }
    }
}

impl Drop for Filled {
    fn drop(&mut self) {
        let Self(subject, block, layout, byte) = *self;
        let block = ptr::with_exposed_provenance_mut::<u8>(block);
        // SAFETY: the block is live, has this layout and is freed once.
        unsafe {
            assert!(slice::from_raw_parts(block, layout.size()).iter().all(|&found| found == byte));
            subject.dealloc(block, layout);
        }
    }
}

/// Waves of threads replace each other's blocks of many sizes and alignments.
fn churn(subject: Subject) {
    let slots = [const { Mutex::new(None) }; 64];
    let work = |mut state: u64| {
        let mut below = |limit: usize| {
            state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            (state >> 33) as usize % limit
        };
        let calls = GLOBAL_CALLS.get();
        for _ in 0..200 {
            let (scale, align) = (below(18), if below(8) == 0 { 1 << below(21) } else { 8 });
            let layout = Layout::from_size_align(1 + below(1 << scale), align).unwrap();
            let block = Filled::new(subject, layout, below(256) as u8);
            slots[below(slots.len())].lock().unwrap().replace(block);
        }
        assert_eq!(GLOBAL_CALLS.get(), calls);
    };
    for wave in 0..20 {
        thread::scope(|scope| {
            for thread in 0..4 {
                scope.spawn(move || work(wave * 4 + thread));
            }
        });
    }
}

macro_rules! confirm {
    ($module:ident, $allocator:ident, $goes_wrong:ident) => {
        mod $module {
            use super::*;

            #[test]
            fn the_race_is_real() {
                static SUBJECT: $allocator<false> = $allocator::new();
                assert!($goes_wrong(&SUBJECT));
            }

            #[test]
            fn sound_mends_it() {
                static SUBJECT: $allocator<true> = $allocator::new();
                assert!(!$goes_wrong(&SUBJECT));
            }

            #[test]
            fn sound_serves_many_threads() {
                static SUBJECT: $allocator<true> = $allocator::new();
                churn(&SUBJECT);
            }
        }
    };
}

confirm!(free_list_aba, FreeListAba, hands_out_a_live_block);
confirm!(orphan_aba, OrphanAba, gives_one_heap_to_two_threads);
confirm!(lost_remote_free, LostRemoteFree, loses_a_freed_block);
confirm!(double_init, DoubleInit, hands_out_the_first_block_twice);
