use allocator_api2::alloc::Allocator;
use allocator_api2::vec::Vec;
use heapquake_alloc::{Arenas, Buddy, Heap, Lazy, Locked, Mutex, Region, Slab, SpinLock, Tlsf};

/// This whole test program runs on it.
#[global_allocator]
static GLOBAL: Lazy<Arenas<Tlsf>> = Lazy::new(|| Arenas::new(Region::anonymous(1 << 30)?, Tlsf::new));

#[test]
fn a_shared_heap_is_the_global_allocator() {
    let text = std::thread::spawn(|| "x".repeat(1000)).join().unwrap();
    let heap = GLOBAL.get().unwrap();
    assert!(heap.span().contains(&text.as_ptr().addr()));
    heap.verify().unwrap();
}

fn assert_serves_collections(heap: impl Heap + Allocator) {
    let fill = || {
        let mut numbers = Vec::new_in(&heap);
        (0..5000u32).for_each(|number| numbers.push(number));
        numbers.truncate(100);
        numbers.shrink_to_fit();
        numbers
    };
    let lists = std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(fill)).map(|thread| thread.join().unwrap()));
    assert!(lists.iter().all(|numbers| numbers.iter().copied().eq(0..100)));
    assert_eq!(heap.usage().blocks, 4);
    drop(lists);
    assert_eq!(heap.usage().blocks, 0);
    heap.verify().unwrap();
}

#[test]
fn every_sharing_serves_collections() {
    let region = || Region::anonymous(3 << 20).unwrap();
    assert_serves_collections(Locked::<_, Mutex>::new(Buddy::new(region()).unwrap()));
    assert_serves_collections(Locked::<_, SpinLock>::new(Slab::new(region()).unwrap()));
    assert_serves_collections(Arenas::new(region(), Tlsf::new).unwrap());
}

#[test]
fn a_thread_borrows_from_other_arenas_when_its_own_is_full() {
    let heap = Arenas::new(Region::anonymous(1 << 20).unwrap(), Buddy::new).unwrap();
    let layout = std::alloc::Layout::new::<[u8; 4096]>();
    assert_eq!(std::iter::from_fn(|| heap.allocate(layout).ok()).count(), 256);
}

#[test]
fn an_arena_outside_its_part_is_refused() {
    assert!(Arenas::new(Region::anonymous(1 << 20).unwrap(), |_| Tlsf::new(Region::anonymous(4096)?)).is_err());
}
