use heapquake_alloc::classic::{ExactSlab, FreeList, Ledger, Paged};
use heapquake_alloc::{Buddy, Geometry, NotAllocated, Split, Strategy};

use crate::{blocks, region};

#[test]
fn ledger() {
    let mut ledger = Ledger::new(100);
    let indexes =
        [(0, 14), (1, 28), (4, 24), (2, 17), (1, 10)].map(|(owner, size)| ledger.malloc(owner, size).unwrap());
    assert_eq!(indexes, [0, 14, 42, 66, 83]);
    let no_room = "Cannot allocate, requested size 30 for thread 1 is bigger than remaining size";
    assert_eq!(ledger.malloc(1, 30).unwrap_err().to_string(), no_room);
    assert_eq!(ledger.free(2, 14).unwrap_err().to_string(), "Cannot deallocate, there is no thread 2 at index of 14");
    assert_eq!(ledger.to_string(), "[0][14][0]---[1][28][14]---[4][24][42]---[2][17][66]---[1][10][83]---[-1][7][93]");
}

#[test]
fn paged() {
    let layout = |heap: &Paged| {
        let show = |(_, size, free)| format!("{} {size}", if free { "free" } else { "busy" });
        blocks(heap).into_iter().map(show).collect::<Vec<_>>().join(", ")
    };
    let mut heap = Paged::new(region(1 << 20)).unwrap();
    let [_, second, third] = [2000, 2500, 1000].map(|size| heap.malloc(size).unwrap());
    assert_eq!(layout(&heap), "busy 2000, free 2032, busy 2500, busy 1000, free 500");
    heap.free(second).unwrap();
    assert_eq!((heap.realloc(third, 1500), heap.shrink()), (Ok(Some(third)), 0));
    assert_eq!(layout(&heap), "busy 2000, free 4564, busy 1500");
    let [_, large] = [1000, 5000].map(|size| heap.malloc(size).unwrap());
    heap.free(large).unwrap();
    assert_eq!(layout(&heap), "busy 2000, busy 1000, free 3532, busy 1500, free 8160");
    assert_eq!(heap.shrink(), 1);
    assert_eq!(layout(&heap), "busy 2000, busy 1000, free 3532, busy 1500, free 4064");
    assert_eq!((heap.totals().retained, heap.totals().allocated, heap.totals().unused), (12_288, 4500, 7596));
}

#[test]
fn buddy() {
    for (split, last) in [(Split::Smallest, 6148), (Split::Lowest, 4)] {
        let mut heap = Buddy::with_geometry(region(1 << 20), Geometry::classic().split(split)).unwrap();
        assert_eq!((heap.malloc((1 << 20) - 3), heap.malloc((1 << 20) - 4), heap.free(4)), (None, Some(4), Ok(())));
        assert_eq!((heap.malloc(4000), heap.malloc(2000), heap.free(4)), (Some(4), Some(4100), Ok(())));
        assert_eq!(heap.malloc(100), Some(last));
    }
}

#[test]
fn exact_slab() {
    let mut heap = ExactSlab::new(region(1 << 20)).unwrap();
    assert_eq!([100, 100, 20, 20_000].map(|size| heap.malloc(size)), [Some(8), Some(112), Some(8200), None]);
}

#[test]
fn free_list() {
    let mut heap = FreeList::new(region(16_384)).unwrap();
    assert_eq!(heap.cells(), [(8, 16_352)]);
    assert_eq!((heap.malloc(100), heap.cells()), (Some(16), vec![(120, 16_240)]));
    assert_eq!((heap.free(16), heap.cells()), (Ok(()), vec![(8, 88), (120, 16_240)]));
    assert_eq!((heap.malloc(150), heap.cells()), (Some(128), vec![(8, 88), (280, 16_080)]));
    assert_eq!((heap.free(128), heap.cells()), (Ok(()), vec![(8, 88), (120, 136), (280, 16_080)]));
    heap.merge();
    assert_eq!(heap.cells(), [(8, 16_352)]);
    assert_eq!([10, 10].map(|size| heap.malloc(size)), [Some(16), Some(40)]);
}

#[test]
fn a_double_free_or_an_unknown_offset_changes_nothing() {
    macro_rules! assert_refuses {
        ($heap:expr) => {
            let mut heap = $heap.unwrap();
            let [kept, freed] = [50, 50].map(|size| heap.malloc(size).unwrap());
            heap.free(freed).unwrap();
            let before = blocks(&heap);
            for offset in (0..20_000).chain([usize::MAX]).filter(|&offset| offset != kept) {
                assert_eq!(heap.free(offset), Err(NotAllocated(offset)));
            }
            assert_eq!([usize::MAX, usize::MAX - 7, usize::MAX / 2].map(|size| heap.malloc(size)), [None; 3]);
            assert_eq!(blocks(&heap), before);
        };
    }
    assert_refuses!(Paged::new(region(16_384)));
    assert_refuses!(Buddy::with_geometry(region(16_384), Geometry::classic()));
    assert_refuses!(ExactSlab::new(region(16_384)));
    assert_refuses!(FreeList::new(region(16_384)));
}

#[test]
fn the_self_checks_notice_damaged_headers() {
    fn assert_notices(heap: &impl Strategy, start: std::ptr::NonNull<u8>, offsets: &[usize]) {
        for &offset in offsets {
            // SAFETY: in the region, and only the self-check reads it before it is flipped back.
            let flip = || unsafe { *start.add(offset).as_ptr() ^= 0x44 };
            flip();
            assert!(heap.verify().is_err(), "offset {offset}");
            flip();
        }
    }
    let memory = region(8192);
    let start = memory.start();
    let mut paged = Paged::new(memory).unwrap();
    paged.malloc(100).unwrap();
    assert_notices(&paged, start, &[0, 4, 8, 132, 136, 140]);

    let memory = region(8192);
    let start = memory.start();
    let mut list = FreeList::new(memory).unwrap();
    list.malloc(100).unwrap();
    assert_notices(&list, start, &[0, 8, 120, 128, 136]);
}
