//! loom models of the pool's mappings. The lists and each mapping's header are watched.

use std::boxed::Box;

use crate::model::{spawn, twins};
use crate::sharing::lock::RawSpinLock;
use crate::sharing::word::Word;
use crate::thread_cached::pool::Pool;
use crate::thread_cached::segment::{Mapping, PageSize};

/// These models have no heaps, so any linked type will do for one.
type Mappings<W> = Pool<RawSpinLock<W>, Mapping>;

/// Runs the two on a new pool, and checks that they leave no mapping in use.
fn race<W: Word + 'static>(one: fn(&Mappings<W>), other: fn(&Mappings<W>)) {
    let pool: &Mappings<W> = Box::leak(Box::new(Pool::new(RawSpinLock::default(), RawSpinLock::default())));
    let thread = spawn(move || other(pool));
    one(pool);
    thread.join().unwrap();
    assert!(pool.with(|lists| lists.in_use.first().is_none()));
    pool.purge_all();
}

fn use_a_segment<W: Word>(pool: &Mappings<W>) {
    const OWNER: usize = 16;
    let segment = pool.take_segment(OWNER, || PageSize::Small).unwrap();
    // SAFETY: the segment is empty, and is not used again.
    unsafe { pool.give(segment.mapping.address()) };
}

fn use_a_huge_block<W: Word>(pool: &Mappings<W>) {
    let (block, _) = pool.allocate_huge(1, 16, false).unwrap();
    // SAFETY: the block is live, and is not used again.
    unsafe { pool.give(Mapping::of(block).address()) };
}

fn resize_a_huge_block<W: Word>(pool: &Mappings<W>) {
    let (block, _) = pool.allocate_huge(1, 16, false).unwrap();
    // SAFETY: each block is live, and is not used again.
    unsafe {
        let resized = pool.resize_huge(block, 2, 16).unwrap();
        pool.give(Mapping::of(resized).address());
    }
}

fn two_threads_take_and_give_segments<W: Word + 'static>() {
    race::<W>(use_a_segment, use_a_segment);
}
twins!(two_threads_take_and_give_segments, preemptions = 2);

fn a_huge_block_is_resized_while_another_comes_and_goes<W: Word + 'static>() {
    race::<W>(resize_a_huge_block, use_a_huge_block);
}
twins!(a_huge_block_is_resized_while_another_comes_and_goes, preemptions = 2);

fn a_purge_races_a_segments_return<W: Word + 'static>() {
    race::<W>(use_a_segment, |pool| _ = pool.purge_all());
}
twins!(a_purge_races_a_segments_return);
