//! Receives the files that send.py sends, and prints the size and the lines of each.
//!
//! Its arguments are the heap's name and the number of files. Either program may start first.

use heapquake_alloc::{SharedHeap, SharedOptions};

/// Puts what a killed receiver had back in the queue, and frees what a killed sender had.
fn recover(heap: &SharedHeap) {
    for dead in heap.dead_participants() {
        if heap.requeue(dead).is_ok() {
            // SAFETY: what is left was never sent.
            unsafe { heap.reclaim(dead) };
        }
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let [name, count] = &words[..] else { return Err("give the heap's name and the number of files".into()) };
    // SAFETY: only these two examples use this heap.
    let heap = unsafe { SharedOptions::new().create(64 << 20).open_named(name) }?;
    let queue = heap.queue("files")?;
    for _ in 0..count.parse::<usize>()? {
        recover(&heap);
        let received = heap.receive(queue)?;
        let start = heap.pointer(received.block).ok_or("the block is not in the heap")?;
        // SAFETY: the block is ours, and has that many bytes.
        let bytes = unsafe { std::slice::from_raw_parts(start.as_ptr(), received.len) };
        println!("{} bytes, {} lines", bytes.len(), bytes.iter().filter(|&&byte| byte == b'\n').count());
        // SAFETY: `bytes` is not used again.
        unsafe { heap.free(received.block) };
    }
    Ok(std::fs::remove_file(SharedHeap::path_of(name)?)?)
}
