//! loom models of the heap as it ships, on a class whose pages hold four blocks.

use core::num::NonZero;
use core::ptr::NonNull;
use std::boxed::Box;
use std::sync::Arc;
use std::vec::Vec;

use loom::thread::{JoinHandle, yield_now};

use crate::model::memory::note_write;
use crate::model::{spawn, twins};
use crate::sharing::lock::RawSpinLock;
use crate::sharing::word::Word;
use crate::thread_cached::local::Local;
use crate::thread_cached::pool::Pool;
use crate::thread_cached::segment::{Mapping, pointer};
use crate::thread_cached::units::UNIT;

const SIZE: usize = 2 * UNIT;
type Heap<W> = Local<W, RawSpinLock<W>>;

/// A pool of its own.
struct World<W: 'static> {
    pool: &'static Pool<RawSpinLock<W>, Heap<W>>,
}

impl<W: Word + 'static> World<W> {
    fn new() -> Arc<Self> {
        Arc::new(Self { pool: Box::leak(Box::new(Pool::new(RawSpinLock::default(), RawSpinLock::default()))) })
    }

    fn heap(&self) -> &'static Heap<W> {
        Local::adopt(self.pool).unwrap()
    }

    /// A block's first word stands for its bytes.
    fn write(&self, block: NonNull<u8>) -> NonZero<usize> {
        note_write(block.addr().get());
        block.addr()
    }

    fn allocate(&self, heap: &Heap<W>, count: usize) -> Vec<NonZero<usize>> {
        (0..count).map(|_| self.write(heap.allocate(SIZE, 16, false).unwrap())).collect()
    }

    /// Another thread writes to the blocks, frees them and sends them home. Its heap is made here,
    /// so that the pool's lock orders nothing between the threads.
    fn free_remotely(self: &Arc<Self>, blocks: &[NonZero<usize>]) -> JoinHandle<()> {
        let (world, heap, blocks) = (self.clone(), core::ptr::from_ref(self.heap()).addr(), blocks.to_vec());
        let thread = spawn(move || {
            // SAFETY: the heap is this thread's alone, and each block is freed once.
            unsafe {
                let heap = pointer(heap).cast::<Heap<W>>().as_ref();
                blocks.into_iter().for_each(|block| heap.free(pointer(world.write(pointer(block.get())).get())));
                heap.settle();
            }
        });
        // Without it, loom never tries a whole remote free before the owner's look at the inbox.
        yield_now();
        thread
    }

    /// Checks that exactly `live` is in use, by freeing it and finding every segment empty.
    fn assert_holds(&self, heap: &Heap<W>, mut live: Vec<NonZero<usize>>) {
        live.sort_unstable();
        assert!(live.is_sorted_by(|one, other| one < other));
        // SAFETY: each is live, and is freed once.
        live.into_iter().for_each(|block| unsafe { heap.free(pointer(block.get())) });
        heap.settle();
        assert!(self.pool.with(|lists| lists.in_use.first().map(Mapping::address)).is_none());
        while self.pool.purge(u64::MAX) {}
    }
}

fn remote_frees_race_the_owners_allocation<W: Word + 'static>() {
    let world = World::<W>::new();
    let owner = world.heap();
    let mut live = world.allocate(owner, 3);
    let others = [world.free_remotely(&live.split_off(2)), world.free_remotely(&live.split_off(1))];
    live.extend(world.allocate(owner, 2));
    others.into_iter().for_each(|other| other.join().unwrap());
    world.assert_holds(owner, live);
}
twins!(remote_frees_race_the_owners_allocation);

fn a_remote_free_goes_into_a_full_page<W: Word + 'static>() {
    let world = World::<W>::new();
    let owner = world.heap();
    let mut live = world.allocate(owner, 4);
    let freed = live.remove(1);
    let other = world.free_remotely(&[freed]);
    owner.settle();
    live.extend(world.allocate(owner, 1));
    other.join().unwrap();
    // However they met, the page has room again, and the block is not lost.
    owner.settle();
    live.extend(world.allocate(owner, 4));
    assert!(live.contains(&freed));
    world.assert_holds(owner, live);
}
twins!(a_remote_free_goes_into_a_full_page);

fn a_remote_free_races_the_release_of_its_page<W: Word + 'static>() {
    let world = World::<W>::new();
    let owner = world.heap();
    let blocks = world.allocate(owner, 2);
    let other = world.free_remotely(&blocks[..1]);
    // SAFETY: it is live.
    unsafe { owner.free(pointer(blocks[1].get())) };
    owner.settle();
    // If the page was released, this span takes its place.
    let span = world.write(owner.allocate(4 * SIZE, 16, false).unwrap());
    other.join().unwrap();
    world.assert_holds(owner, std::vec![span]);
}
twins!(a_remote_free_races_the_release_of_its_page);

fn a_thread_exits_while_another_adopts<W: Word + 'static>() {
    let world = World::<W>::new();
    let visit = |world: Arc<World<W>>| {
        move || {
            let heap = world.heap();
            let block = heap.allocate(SIZE, 16, false).unwrap();
            // A heap's first word stands for its caches, which its holders must use in turn.
            note_write(core::ptr::from_ref(heap).addr());
            // SAFETY: the block is live, and the heap is not used again.
            unsafe {
                heap.free(block);
                heap.abandon();
            }
        }
    };
    let other = spawn(visit(world.clone()));
    visit(world.clone())();
    other.join().unwrap();
    let orphans: Vec<_> = world.pool.with(|lists| lists.orphans.iter().collect());
    assert_eq!(
        orphans.len(),
        1 + usize::from(world.pool.with(|lists| lists.newest_heap.get()).unwrap().older.is_some())
    );
    orphans.iter().for_each(|orphan| orphan.settle());
    world.assert_holds(orphans[0], Vec::new());
}
twins!(a_thread_exits_while_another_adopts, preemptions = 2);

fn an_orphan_is_tended_while_a_thread_adopts<W: Word + 'static>() {
    let world = World::<W>::new();
    let tender = world.heap();
    // SAFETY: the heap is not used again.
    unsafe { world.heap().abandon() };
    let other = spawn({
        let world = world.clone();
        move || note_write(core::ptr::from_ref(world.heap()).addr())
    });
    tender.settle_all(|heap| {
        if heap.is_orphan() {
            note_write(core::ptr::from_ref(heap).addr());
        }
    });
    other.join().unwrap();
}
twins!(an_orphan_is_tended_while_a_thread_adopts, preemptions = 2);

fn a_helper_takes_blocks_back_while_the_owner_allocates_and_frees<W: Word + 'static>() {
    let world = World::<W>::new();
    let owner = world.heap();
    let mut live = world.allocate(owner, 4);
    let (freed, helper) = (live.remove(0), core::ptr::from_ref(world.heap()).addr());
    // SAFETY: the heap is this thread's alone, and the block is live.
    let other = spawn(move || unsafe {
        let helper = pointer(helper).cast::<Heap<W>>().as_ref();
        helper.free(pointer(freed.get()));
        helper.settle_all(|_| ());
    });
    yield_now();
    live.extend(world.allocate(owner, 1));
    let span = owner.allocate(4 * SIZE, 16, false).unwrap();
    // SAFETY: it is live.
    unsafe { owner.free(span) };
    other.join().unwrap();
    world.assert_holds(owner, live);
}
twins!(a_helper_takes_blocks_back_while_the_owner_allocates_and_frees, preemptions = 2);
