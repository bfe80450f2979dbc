//! Prints the linked list that `list_writer` left in shared memory, and removes the heap.

use heapquake_alloc::{Offset, SharedHeap, SharedOptions};

#[repr(C)]
struct Node {
    next: Option<Offset>,
    value: i64,
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // SAFETY: only these two examples use this heap.
    let heap = unsafe { SharedOptions::new().open_named("heapquake-example") }?;
    let mut next = heap.root(0);
    while let Some(pointer) = next.and_then(|offset| heap.pointer(offset)) {
        // SAFETY: the writer links only whole nodes, and no one frees them.
        let node: Node = unsafe { pointer.cast().read() };
        println!("{}", node.value);
        next = node.next;
    }
    Ok(std::fs::remove_file(SharedHeap::path_of("heapquake-example")?)?)
}
