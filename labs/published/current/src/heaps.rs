//! Each allocator, set up as its documentation says.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::NonNull;
use std::sync::Mutex;

use buddy_alloc::{BuddyAllocParam, FastAllocParam, NonThreadsafeAlloc};
use heapquake_driver::Adapter;
use slabmalloc::{AllocationError, Allocator, ZoneAllocator};
use spinning_top::RawSpinlock;
use talc::TalcLock;
use talc::source::{Claim, GlobalAllocSource};

use crate::lab::{HEAP, arena};

pub type DownwardBump = bump_scope::Bump<bump_scope::alloc::Global, bump_scope::settings::BumpSettings<8, false>>;

/// Like a static, it never moves and is never dropped.
pub fn forever<A>(allocator: A) -> &'static A {
    Box::leak(Box::new(allocator))
}

/// # Safety
/// The region is this heap's alone, and outlives it.
pub unsafe fn talc(start: *mut u8, size: usize) -> TalcLock<RawSpinlock, Claim> {
    // SAFETY: the caller's promise.
    TalcLock::new(unsafe { Claim::new(start, size) })
}

pub fn talc_on_the_system() -> TalcLock<RawSpinlock, GlobalAllocSource<System>> {
    TalcLock::new(GlobalAllocSource::new(System))
}

/// # Safety
/// The region is this heap's alone, and outlives it.
pub unsafe fn buddy_system(start: *mut u8, size: usize) -> buddy_system_allocator::LockedHeap<32> {
    let heap = buddy_system_allocator::LockedHeap::new();
    // SAFETY: the caller's promise.
    unsafe { heap.lock().init(start as usize, size) };
    heap
}

/// # Safety
/// The region is this heap's alone, and outlives it.
pub unsafe fn embedded_llff(start: *mut u8, size: usize) -> embedded_alloc::LlffHeap {
    let heap = embedded_alloc::LlffHeap::empty();
    // SAFETY: the caller's promise.
    unsafe { heap.init(start as usize, size) };
    heap
}

/// # Safety
/// The region is this heap's alone, and outlives it.
pub unsafe fn embedded_tlsf(start: *mut u8, size: usize) -> embedded_alloc::TlsfHeap {
    let heap = embedded_alloc::TlsfHeap::empty();
    // SAFETY: the caller's promise.
    unsafe { heap.init(start as usize, size) };
    heap
}

#[cfg(feature = "o1heap")]
pub fn o1heap() -> Locked<o1heap::O1Heap> {
    let heap = o1heap::O1Heap::empty();
    // SAFETY: the arena is aligned to a page, and is this heap's alone, for ever.
    unsafe { heap.init(arena(), HEAP) }.expect("the arena is large enough");
    Locked(Mutex::new(heap))
}

pub fn frusa_with_reclaims() -> Adapter<'static, frusa::Frusa4K> {
    Adapter::owning(
        || frusa::Frusa4K::new(&Zeroed),
        // SAFETY: an adapter asks for no empty block.
        |heap, layout| NonNull::new(unsafe { heap.alloc(layout) }),
        // SAFETY: the block is live, and has this layout.
        |heap, block, layout| unsafe { heap.dealloc(block.as_ptr(), layout) },
    )
    .operation(|heap, _| heap.reclaim())
}

pub fn rusty_heap() -> Adapter<'static, rusty_alloc_api::Heap> {
    Adapter::owning(
        rusty_alloc_api::Heap::new,
        |heap, layout| heap.alloc(layout),
        // SAFETY: the block is live.
        |heap, block, _| unsafe { heap.dealloc(block) },
    )
    .operation(|heap, _| heap.collect())
}

/// A zone that is given a page from the system whenever it has no room.
pub fn slabmalloc() -> Adapter<'static, ZoneAllocator<'static>> {
    /// # Safety
    /// Zeros are a valid `Page`, whose size is a power of two.
    unsafe fn page<Page>() -> Option<&'static mut Page> {
        let layout = crate::lab::layout(size_of::<Page>(), size_of::<Page>());
        // SAFETY: the caller's promise, and the page is never freed.
        unsafe { System.alloc_zeroed(layout).cast::<Page>().as_mut() }
    }
    let allocate = |zone: &mut ZoneAllocator<'static>, layout: Layout| {
        match zone.allocate(layout) {
            Err(AllocationError::OutOfMemory) => {}
            answer => return answer.ok(),
        }
        // SAFETY: both kinds of page hold only integers and pointers that may be null.
        let refilled = unsafe {
            if layout.size() <= ZoneAllocator::MAX_BASE_ALLOC_SIZE {
                zone.refill(layout, page()?)
            } else {
                zone.refill_large(layout, page()?)
            }
        };
        refilled.and_then(|()| zone.allocate(layout)).ok()
    };
    Adapter::owning(ZoneAllocator::new, allocate, |zone, block, layout| {
        zone.deallocate(block, layout).expect("the block is live")
    })
}

pub fn good_memory_on_regions() -> Adapter<'static, Box<good_memory_allocator::SpinLockedAllocator>> {
    Adapter::on_region(
        |start, size| {
            let heap = Box::new(good_memory_allocator::SpinLockedAllocator::empty());
            // SAFETY: the region is this heap's alone and outlives it, and the heap stays in its box.
            unsafe { heap.init(start as usize, size) };
            heap
        },
        // SAFETY: an adapter asks for no empty block.
        |heap, layout| NonNull::new(unsafe { heap.alloc(layout) }),
        // SAFETY: the block is live, and has this layout.
        |heap, block, layout| unsafe { heap.dealloc(block.as_ptr(), layout) },
    )
    // SAFETY: the block is live and has this layout, and the new size is valid for it.
    .resize(|heap, block, layout, size| NonNull::new(unsafe { heap.realloc(block.as_ptr(), layout, size) }))
}

pub fn good_memory() -> &'static good_memory_allocator::SpinLockedAllocator {
    let heap = forever(good_memory_allocator::SpinLockedAllocator::empty());
    // SAFETY: the arena is this heap's alone, for ever, and the heap never moves.
    unsafe { heap.init(arena() as usize, HEAP) };
    heap
}

pub fn buddy_alloc() -> Locked<NonThreadsafeAlloc> {
    let (fast, buddy) = (FastAllocParam::new(arena(), 32 << 10), BuddyAllocParam::new(arena(), HEAP, 16));
    Locked(Mutex::new(NonThreadsafeAlloc::new(fast, buddy)))
}

/// frusa hangs on memory that is not zeroed, as its entry on regions shows. On this the rest can be checked.
pub struct Zeroed;

// SAFETY: the blocks are `System`'s.
unsafe impl GlobalAlloc for Zeroed {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // Its locks lie in single pages, and to zero a huge block would make it resident.
        let may_hold_locks = layout.size() == 4096;
        // SAFETY: the caller's promises are passed on.
        unsafe { if may_hold_locks { System.alloc_zeroed(layout) } else { System.alloc(layout) } }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(block, layout) }
    }
}

/// For an allocator that serves one thread at a time.
pub struct Locked<A>(Mutex<A>);

// SAFETY: the inner allocator is only reached under the lock, and is tied to no thread.
unsafe impl Sync for Locked<NonThreadsafeAlloc> {}

#[cfg(feature = "o1heap")]
// SAFETY: the inner allocator is only reached under the lock, and is tied to no thread.
unsafe impl Sync for Locked<o1heap::O1Heap> {}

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
