//! loom models of the spin lock, a strategy under it, and an arena's inbox.

use core::alloc::{GlobalAlloc, Layout};
use core::ops::Range;
use core::ptr::NonNull;
use std::sync::Arc;
use std::vec::Vec;

use loom::thread;

use super::arena::Arena;
use super::lock::{Lock, Mutex, RawSpinLock, SpinLock};
use super::locked::Locked;
use super::word::Word;
use crate::model::exclusion::assert_excludes;
use crate::model::memory::{Watched, note_write};
use crate::model::{spawn, twins};
use crate::{Block, Corruption, Heap, Region, Strategy, Tlsf};

const BLOCK: Layout = Layout::new::<[u64; 5]>();

/// A real TLSF heap of four blocks. One cell stands for its metadata, and a block's first word for its bytes.
struct WatchedTlsf {
    heap: Tlsf<'static>,
    metadata: Watched,
}

impl WatchedTlsf {
    fn new() -> Self {
        Self { heap: Tlsf::new(Region::anonymous(16 + 4 * 48).unwrap()).unwrap(), metadata: Watched::new() }
    }
}

// SAFETY: every call goes to the real heap.
unsafe impl Strategy for WatchedTlsf {
    fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        self.metadata.touch();
        let block = self.heap.allocate(layout)?;
        note_write(block.addr().get());
        Some(block)
    }

    unsafe fn deallocate(&mut self, block: NonNull<u8>, layout: Layout) {
        self.metadata.touch();
        note_write(block.addr().get());
        // SAFETY: the caller's promise.
        unsafe { self.heap.deallocate(block, layout) }
    }

    unsafe fn reallocate(&mut self, block: NonNull<u8>, layout: Layout, new_size: usize) -> Option<NonNull<u8>> {
        self.metadata.touch();
        // SAFETY: the caller's promise.
        unsafe { self.heap.reallocate(block, layout, new_size) }
    }

    fn span(&self) -> Range<usize> {
        self.metadata.read();
        self.heap.span()
    }

    fn walk(&self, visit: &mut dyn FnMut(Block)) {
        self.metadata.read();
        self.heap.walk(visit);
    }

    fn verify(&self) -> Result<(), Corruption> {
        self.metadata.read();
        self.heap.verify()
    }
}

fn spin_lock_excludes<W: Word + 'static>() {
    let shared = Arc::new((RawSpinLock::<W>::default(), Watched::new()));
    let other = spawn({
        let shared = shared.clone();
        move || (0..2).for_each(|_| _ = shared.0.with(|| shared.1.touch()))
    });
    (0..2).for_each(|_| _ = shared.0.with(|| shared.1.touch()));
    other.join().unwrap();
    assert_eq!(shared.1.touch(), 5);
}
twins!(spin_lock_excludes);

#[test]
fn the_public_locks_exclude() {
    let (spin_lock, mutex) = (SpinLock::default(), Mutex::default());
    assert_excludes(|work| spin_lock.with(work));
    assert_excludes(|work| mutex.with(work));
}

fn tlsf_under_a_lock<W: Word + 'static>() {
    let heap = Arc::new(Locked::<_, RawSpinLock<W>>::new(WatchedTlsf::new()));
    let work = {
        let heap = heap.clone();
        // SAFETY: the block is live when it is resized, and is freed once, with its layout.
        move || unsafe {
            let block = NonNull::new(heap.alloc(BLOCK)).unwrap();
            let block = NonNull::new(heap.realloc(block.as_ptr(), BLOCK, BLOCK.size())).unwrap();
            note_write(block.addr().get());
            heap.dealloc(block.as_ptr(), BLOCK);
        }
    };
    let other = spawn(work.clone());
    work();
    other.join().unwrap();
    heap.verify().unwrap();
    assert_eq!(heap.usage().blocks, 0);
}
twins!(tlsf_under_a_lock);

fn inspection_races_an_allocation<W: Word + 'static>() {
    let heap = Arc::new(Locked::<_, RawSpinLock<W>>::new(WatchedTlsf::new()));
    let other = spawn({
        let heap = heap.clone();
        // SAFETY: the layout is not empty.
        move || assert!(!unsafe { heap.alloc(BLOCK) }.is_null())
    });
    assert!(!heap.span().is_empty());
    heap.walk(&mut |_| ());
    heap.verify().unwrap();
    assert!(heap.usage().blocks <= 1);
    other.join().unwrap();
}
twins!(inspection_races_an_allocation);

fn two_threads_share_an_arena<W: Word + 'static>() {
    let arena = Arc::new(Arena::<_, W>::new(WatchedTlsf::new()));
    let other = spawn({
        let arena = arena.clone();
        move || {
            let block = arena.allocate(BLOCK).unwrap();
            // SAFETY: the block is live, with this layout.
            arena.with(|heap| unsafe { heap.deallocate(block, BLOCK) });
        }
    });
    arena.settled(|heap| heap.allocate(BLOCK)).unwrap();
    other.join().unwrap();
    assert_eq!(arena.settled(|heap| heap.usage().blocks), 1);
}
twins!(two_threads_share_an_arena);

fn remote_frees_race_the_owner<W: Word + 'static>() {
    let arena = Arc::new(Arena::<_, W>::new(WatchedTlsf::new()));
    let free_remotely = |block: NonNull<u8>| {
        let (arena, address) = (arena.clone(), block.expose_provenance());
        spawn(move || {
            let block = NonNull::with_exposed_provenance(address);
            note_write(address.get());
            // SAFETY: the block is live, and has room for a letter.
            unsafe { arena.post(block, BLOCK) }
        })
    };
    let others: Vec<_> = [(); 2].map(|()| arena.allocate(BLOCK).unwrap()).map(free_remotely).into();
    // Without the yield, loom never tries a whole remote free before the owner's look at the inbox.
    thread::yield_now();
    let kept = [(); 2].map(|()| arena.allocate(BLOCK).unwrap());
    arena.settled(|heap| heap.verify()).unwrap();
    others.into_iter().for_each(|other| other.join().unwrap());
    assert_ne!(kept[0], kept[1]);
    arena.settled(|heap| heap.verify()).unwrap();
    assert_eq!(arena.settled(|heap| heap.usage().blocks), 2);
}
twins!(remote_frees_race_the_owner);
