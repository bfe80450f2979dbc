//! loom models of the spin lock, a strategy under it, and an arena's inbox.

use core::alloc::{GlobalAlloc, Layout};
use core::ops::Range;
use core::ptr::NonNull;
use std::sync::Arc;
use std::vec::Vec;

use loom::thread;

use super::arena::Arena;
use super::lock::{Lock, RawSpinLock};
use super::locked::Locked;
use super::word::Word;
use super::word::model::{Watched, spawn, twins};
use crate::{Block, Corruption, Heap, Region, Strategy, Tlsf};

const BLOCK: Layout = Layout::new::<[u64; 5]>();

/// A real TLSF heap of four blocks. loom cannot see raw memory, so a cell stands for its
/// metadata, and one for each block's bytes.
struct WatchedTlsf {
    heap: Tlsf<'static>,
    metadata: Watched,
    bytes: Bytes,
}

#[derive(Clone)]
struct Bytes(Arc<[Watched; 4]>);

impl Bytes {
    fn touch(&self, block: NonNull<u8>) {
        self.0[block.addr().get() % 4096 / 48].touch();
    }
}

impl WatchedTlsf {
    fn new() -> (Self, Bytes) {
        let bytes = Bytes(Arc::new(core::array::from_fn(|_| Watched::new())));
        let heap = Tlsf::new(Region::anonymous(16 + 4 * 48).unwrap()).unwrap();
        (Self { heap, metadata: Watched::new(), bytes: bytes.clone() }, bytes)
    }
}

// SAFETY: every call goes to the real heap.
unsafe impl Strategy for WatchedTlsf {
    fn allocate(&mut self, layout: Layout) -> Option<NonNull<u8>> {
        self.metadata.touch();
        self.heap.allocate(layout).inspect(|&block| self.bytes.touch(block))
    }

    unsafe fn deallocate(&mut self, block: NonNull<u8>, layout: Layout) {
        self.metadata.touch();
        self.bytes.touch(block);
        // SAFETY: the caller's promise.
        unsafe { self.heap.deallocate(block, layout) }
    }

    fn span(&self) -> Range<usize> {
        self.heap.span()
    }

    fn walk(&self, visit: &mut dyn FnMut(Block)) {
        self.heap.walk(visit);
    }

    fn verify(&self) -> Result<(), Corruption> {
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

fn tlsf_under_a_lock<W: Word + 'static>() {
    let (strategy, bytes) = WatchedTlsf::new();
    let heap = Arc::new(Locked::<_, RawSpinLock<W>>::new(strategy));
    let work = {
        let heap = heap.clone();
        // SAFETY: the block is freed once, with its layout.
        move || unsafe {
            let block = heap.alloc(BLOCK);
            bytes.touch(NonNull::new(block).unwrap());
            heap.dealloc(block, BLOCK);
        }
    };
    let other = spawn(work.clone());
    work();
    other.join().unwrap();
    heap.verify().unwrap();
    assert_eq!(heap.usage().blocks, 0);
}
twins!(tlsf_under_a_lock);

fn remote_frees_race_the_owner<W: Word + 'static>() {
    let (strategy, bytes) = WatchedTlsf::new();
    let arena = Arc::new(Arena::<_, W>::new(strategy));
    let free_remotely = |block: NonNull<u8>| {
        let (arena, bytes, address) = (arena.clone(), bytes.clone(), block.expose_provenance());
        spawn(move || {
            let block = NonNull::with_exposed_provenance(address);
            bytes.touch(block);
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
