//! How long the shared heap's slow calls keep another participant waiting, in a heap of ten million blocks.

use std::alloc::Layout;
use std::time::{Duration, Instant};

use heapquake_alloc::{Heap, SharedHeap};

const BLOCKS: usize = 10_000_000;
const WORD: Layout = Layout::new::<u64>();
const LARGE: usize = 256 << 20;

/// Runs `call` while another participant allocates and frees, and prints the longest that one of those took.
fn beside(other: &SharedHeap, name: &str, call: impl FnOnce() + Send) {
    let (started, mut longest) = (Instant::now(), Duration::ZERO);
    std::thread::scope(|scope| {
        let call = scope.spawn(call);
        while !call.is_finished() {
            let before = Instant::now();
            // SAFETY: the block is new.
            unsafe { other.free(other.allocate(WORD).unwrap()) };
            longest = longest.max(before.elapsed());
            std::thread::sleep(Duration::from_micros(100));
        }
    });
    println!("{name}: takes {:.1?}, and the longest wait is {longest:.1?}", started.elapsed());
}

fn main() {
    let heap = &SharedHeap::anonymous(2 << 30).unwrap();
    let other = &heap.reopen().unwrap();
    let [many, one] = [(); 2].map(|()| heap.reopen().unwrap());
    (0..BLOCKS).for_each(|_| _ = many.allocate(WORD).unwrap());
    one.allocate(WORD).unwrap();
    let [many, one] = [many, one].map(|handle| handle.participant());

    beside(other, "nothing", || std::thread::sleep(Duration::from_millis(500)));
    beside(other, "blocks_of, one", || assert_eq!(heap.blocks_of(one).len(), 1));
    beside(other, "unheld_blocks, all", || assert_eq!(heap.unheld_blocks().len(), BLOCKS + 1));
    beside(other, "verify", || heap.verify().unwrap());
    // SAFETY: no block is used again.
    unsafe {
        beside(other, "reclaim, one", || assert_eq!(heap.reclaim(one), 1));
        beside(other, "reclaim, all", || assert_eq!(heap.reclaim(many), BLOCKS));
        let [large, _behind] = [(); 2].map(|()| heap.allocate(Layout::array::<u8>(LARGE).unwrap()).unwrap());
        beside(other, "reallocate, 256 MiB", || _ = heap.reallocate(large, Layout::array::<u8>(2 * LARGE).unwrap()).unwrap());
    }
}
