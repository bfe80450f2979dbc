//! A mistake that the header shows is refused, and the file stays as it was.

use std::path::Path;

use heapquake_alloc::SharedError::{self, InTransit, NotABlock, NotHeld, NotPublished, RootOccupied};
use heapquake_alloc::{Heap, Offset, OpenError, SetupError, SharedHeap};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::{heap, open, send, sized, store};

/// Makes every call that takes a block, and expects each to be refused for this reason.
fn assert_refused(heap: &SharedHeap, block: Offset, reason: SharedError) {
    let queue = heap.queue("jobs").unwrap();
    // SAFETY: each is a mistake that is refused.
    unsafe {
        let outcomes = [
            heap.try_free(block),
            heap.try_adopt(block),
            heap.try_disown(block),
            heap.try_reallocate(block, sized(500)).map(drop),
            heap.send(queue, block),
            heap.publish(9, block),
        ];
        assert_eq!(outcomes, [Err(reason); 6], "{block:?}");
        heap.free(block);
        heap.adopt(block);
        heap.disown(block);
    }
}

/// All but the mutex, which remembers its last holder.
fn contents(path: &Path) -> Vec<u8> {
    std::fs::read(path).unwrap().split_off(192)
}

#[test]
fn each_mistake_is_refused_and_changes_no_byte() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("heap");
    let heap = open(&path).unwrap();
    let (other, queue) = (heap.reopen().unwrap(), heap.queue("jobs").unwrap());
    let [alone, _, first, joined, kept, published] = [(); 6].map(|()| store(&heap, 0));
    let (queued, received) = (send(&heap, heap.queue("more").unwrap(), 0), send(&heap, queue, 0));
    other.receive(queue).unwrap();
    heap.set_root(1, Some(kept));
    // SAFETY: the blocks are live and ours.
    unsafe {
        [alone, first, joined].into_iter().for_each(|block| heap.free(block));
        heap.publish(0, published).unwrap();
    }
    // The first block of a heap with queues is their directory.
    let directory = 20_480 + 16;
    let strays = [1, 4096, directory, kept.get() + 1, kept.get() + 16, 1 << 16, u64::MAX - 15];

    let before = contents(&path);
    for block in [alone, first, joined].into_iter().chain(strays.into_iter().flat_map(Offset::new)) {
        assert_refused(&heap, block, NotABlock);
    }
    assert_refused(&heap, queued, InTransit);
    assert_refused(&heap, published, InTransit);
    // SAFETY: each is a mistake that is refused.
    let outcomes = unsafe { [heap.send(queue, received), heap.publish(2, received), heap.publish(0, kept)] };
    assert_eq!((outcomes, heap.take(1)), ([Err(NotHeld), Err(NotHeld), Err(RootOccupied)], Err(NotPublished)));
    assert!(contents(&path) == before);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_block_that_was_ever_freed_is_refused_until_its_offset_is_allocated_again(
        steps in prop::collection::vec((0..3u8, 0..400usize, 3..8u32), 300),
    ) {
        let heap = heap();
        let (mut live, mut freed) = (Vec::new(), Vec::new());
        for (choice, number, power) in steps {
            // SAFETY: the blocks are live and ours, or mistakes that are refused.
            unsafe {
                if choice == 0 || live.len() < 8 {
                    live.extend(heap.allocate(sized(number).align_to(1 << power).unwrap()));
                } else {
                    let block = live.swap_remove(number % live.len());
                    freed.push(block);
                    match choice {
                        1 => heap.try_free(block).unwrap(),
                        _ => live.push(heap.try_reallocate(block, sized(number)).unwrap()),
                    }
                }
                freed.retain(|block| !live.contains(block));
                prop_assert!(freed.iter().all(|&block| heap.try_free(block) == Err(NotABlock)));
            }
        }
        prop_assert_eq!((heap.usage().blocks, heap.verify()), (live.len(), Ok(())));
    }
}

#[test]
fn errors_print_as_sentences_when_main_passes_them_up() {
    let errors: [Box<dyn std::error::Error>; 3] =
        [NotHeld.into(), OpenError::Foreign.into(), SetupError::TooSmall.into()];
    for error in errors {
        assert_eq!(format!("{error:?}"), error.to_string());
    }
    let missing = format!("{:?}", open(Path::new("/no/such/heap")).unwrap_err());
    assert!(missing.starts_with("the heap's file cannot be used: No such file"), "{missing}");
}
