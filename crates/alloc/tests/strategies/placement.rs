use std::alloc::Layout;

use heapquake_alloc::{BestFit, Block, FirstFit, Region, Strategy};
use proptest::proptest;

use crate::shadow::{Step, steps};

/// The payload offset that a scan of all free blocks, sorted by `key`, would choose.
fn naive_choice(heap: &impl Strategy, layout: Layout, key: fn(&Block) -> usize) -> Option<usize> {
    let size = (layout.size() + 8).next_multiple_of(16).max(32);
    let mut free = Vec::new();
    heap.walk(&mut |block| free.extend((block.free && block.extent >= size).then_some(block)));
    free.sort_by_key(key);
    let place = |block: &Block| {
        let payload = heap.span().start + block.offset + 8;
        let aligned = payload.next_multiple_of(layout.align());
        let gap = aligned - payload + if aligned - payload == 16 { layout.align() } else { 0 };
        (gap + size <= block.extent).then_some(block.offset + 8 + gap)
    };
    let sure = free.iter().find(|block| block.extent >= size + layout.align() + 16);
    free.iter().take(32).chain(sure).chain(&free).find_map(place)
}

fn assert_places_naively(mut heap: impl Strategy, steps: &[Step], key: fn(&Block) -> usize) {
    let mut live = Vec::new();
    for &step in steps {
        match step {
            Step::Allocate { size, align, .. } if size.max(align) < 1 << 40 => {
                let layout = Layout::from_size_align(size, align).unwrap();
                let expected = naive_choice(&heap, layout, key);
                let block = heap.allocate(layout);
                assert_eq!(block.map(|block| block.addr().get() - heap.span().start), expected);
                live.extend(block.map(|block| (block, layout)));
            }
            Step::Free(which) if !live.is_empty() => {
                let (block, layout) = live.swap_remove(which % live.len());
                // SAFETY: it is live, with this layout.
                unsafe { heap.deallocate(block, layout) }
            }
            _ => {}
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded(128))]

    #[test]
    fn first_fit_takes_the_lowest(steps in steps()) {
        assert_places_naively(FirstFit::new(Region::anonymous(200_000).unwrap()).unwrap(), &steps, |block| block.offset);
    }

    #[test]
    fn best_fit_takes_the_smallest_then_the_lowest(steps in steps()) {
        assert_places_naively(BestFit::new(Region::anonymous(200_000).unwrap()).unwrap(), &steps, |block| block.extent);
    }
}

#[test]
fn many_misaligned_holes_are_skipped() {
    let steps = [Step::Allocate { size: 40, align: 1024, zeroed: false }; 100];
    assert_places_naively(FirstFit::new(Region::anonymous(1 << 20).unwrap()).unwrap(), &steps, |block| block.offset);
}
