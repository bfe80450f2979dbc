//! A shared heap as the global allocator, which must allocate nothing to open itself.

use heapquake_alloc::{Lazy, SharedHeap};

#[global_allocator]
static HEAP: Lazy<SharedHeap> = Lazy::new(|| Ok(SharedHeap::anonymous(64 << 20).unwrap()));

#[test]
fn it_opens_and_serves() {
    let words: Vec<String> = (0..1000).map(|number| number.to_string()).collect();
    assert_eq!(words.concat().len(), 2890);
}
