//! Leaves its arguments in shared memory as a linked list, for `list_reader` to find.

use std::alloc::Layout;

use heapquake_alloc::{Offset, SharedOptions};

#[repr(C)]
struct Node {
    next: Option<Offset>,
    value: i64,
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // SAFETY: only these two examples use this heap.
    let heap = unsafe { SharedOptions::new().create(1 << 20).open_named("heapquake-example") }?;
    for word in std::env::args().skip(1).rev() {
        let node = Node { next: heap.root(0), value: word.parse()? };
        let offset = heap.allocate(Layout::new::<Node>()).ok_or("the heap is full")?;
        // SAFETY: the block is new, and laid out for a node.
        unsafe { heap.pointer(offset).ok_or("not in the heap")?.cast().write(node) };
        heap.set_root(0, Some(offset));
    }
    Ok(())
}
