//! The classic heaps against their worked examples, and against naive models.

mod examples;
mod models;
mod narration;

use heapquake_alloc::{Region, Strategy};

fn region(len: usize) -> Region<'static> {
    Region::anonymous(len).unwrap()
}

/// Each block's offset and size, and whether it is free.
fn blocks(heap: &impl Strategy) -> Vec<(usize, usize, bool)> {
    heap.verify().unwrap();
    let mut blocks = Vec::new();
    heap.walk(&mut |block| blocks.push((block.offset, block.size, block.free)));
    blocks
}
