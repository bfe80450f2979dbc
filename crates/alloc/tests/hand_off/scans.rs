//! Listing and reclaiming, while others use the heap.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use heapquake_alloc::{Heap, SharedHeap};

use crate::{alone, dead_after, heap, send, store};

#[test]
fn blocks_that_no_one_holds_are_listed() {
    let heap = heap();
    let queue = heap.queue("jobs").unwrap();
    let [_held, disowned, displaced, published] = [(); 4].map(|()| store(&heap, 0));
    let received = send(&heap, queue, 0);
    send(&heap, queue, 0);
    heap.reopen().unwrap().receive(queue).unwrap();
    // SAFETY: the blocks are live and ours.
    unsafe {
        heap.disown(disowned);
        heap.publish(0, displaced).unwrap();
        heap.publish(1, published).unwrap();
    }
    assert_eq!(heap.compare_exchange_root(0, None, None), Err(Some(displaced)));
    heap.set_root(0, None);
    assert_eq!((heap.unheld_blocks(), heap.verify()), (vec![disowned, displaced, received], Ok(())));
}

#[test]
fn a_scan_misses_nothing_while_the_blocks_around_its_bookmark_are_freed() {
    const BLOCKS: usize = 200_000;
    let _alone = alone();
    let heap = SharedHeap::anonymous(16 << 20).unwrap();
    let dead = dead_after(&heap, |heap| {
        for number in 0..BLOCKS {
            let block = store(heap, 0);
            if number % 100 > 0 {
                // SAFETY: the block is new.
                unsafe { heap.disown(block) };
            }
        }
    });
    let (unheld, of_the_dead) = (heap.unheld_blocks(), heap.blocks_of(dead));
    assert_eq!((unheld.len() + of_the_dead.len(), of_the_dead.len()), (BLOCKS, BLOCKS / 100));
    let are_freed = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // SAFETY: no one else frees them.
            unheld.iter().for_each(|&block| unsafe { heap.try_free(block) }.unwrap());
            are_freed.store(true, Relaxed);
        });
        while !are_freed.load(Relaxed) {
            assert_eq!(heap.blocks_of(dead), of_the_dead);
        }
    });
    // SAFETY: no one uses them again.
    assert_eq!((unsafe { heap.reclaim(dead) }, heap.usage().blocks, heap.verify()), (BLOCKS / 100, 0, Ok(())));
}
