//! Each allocator, set up as its documentation says.

use std::alloc::{GlobalAlloc, Layout};
use std::sync::Mutex;

use buddy_alloc::{BuddyAllocParam, FastAllocParam, NonThreadsafeAlloc};
use talc::TalcLock;
use talc::source::Claim;

use crate::lab::{HEAP, arena};

pub fn talc() -> TalcLock<spinning_top::RawSpinlock, Claim> {
    // SAFETY: the arena is this heap's alone, for ever.
    TalcLock::new(unsafe { Claim::new(arena(), HEAP) })
}

pub fn buddy_system() -> buddy_system_allocator::LockedHeap<32> {
    let heap = buddy_system_allocator::LockedHeap::new();
    // SAFETY: the arena is this heap's alone, for ever.
    unsafe { heap.lock().init(arena() as usize, HEAP) };
    heap
}

pub fn good_memory() -> &'static good_memory_allocator::SpinLockedAllocator {
    let heap = Box::leak(Box::new(good_memory_allocator::SpinLockedAllocator::empty()));
    // SAFETY: the arena is this heap's alone, for ever, and the heap never moves.
    unsafe { heap.init(arena() as usize, HEAP) };
    heap
}

pub fn buddy_alloc() -> Locked<NonThreadsafeAlloc> {
    let (fast, buddy) = (FastAllocParam::new(arena(), 32 << 10), BuddyAllocParam::new(arena(), HEAP, 16));
    Locked(Mutex::new(NonThreadsafeAlloc::new(fast, buddy)))
}

/// For an allocator that serves one thread at a time.
pub struct Locked<A>(Mutex<A>);

// SAFETY: the inner allocator is only reached under the lock, and is tied to no thread.
unsafe impl Sync for Locked<NonThreadsafeAlloc> {}

// SAFETY: each call goes unchanged to the inner allocator.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Locked<A> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        unsafe { self.0.lock().expect("no earlier panic").alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { self.0.lock().expect("no earlier panic").dealloc(block, layout) }
    }
}
