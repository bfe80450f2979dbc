//! The whole lab, with an allocator of your own in it.
//!
//! ```sh
//! cargo run --release --example own_allocator -- run small-churn -a padded -a system
//! ```

use std::alloc::{GlobalAlloc, Layout, System};

/// The program's own blocks must not lie in a heap under test, or they flatter its memory figure.
#[global_allocator]
static HARNESS_MEMORY: dlmalloc::GlobalDlmalloc = dlmalloc::GlobalDlmalloc;

/// Gives each block cache lines of its own.
struct Padded;

fn padded(layout: Layout) -> Option<Layout> {
    layout.align_to(64).ok().map(|layout| layout.pad_to_align())
}

// SAFETY: each block is the system's, at a layout that is at least as large and as aligned.
unsafe impl GlobalAlloc for Padded {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the size is not zero, since the caller's is not.
        padded(layout).map_or(std::ptr::null_mut(), |layout| unsafe { System.alloc(layout) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `alloc` asked for the block with this same layout.
        padded(layout).into_iter().for_each(|layout| unsafe { System.dealloc(block, layout) });
    }
}

fn main() -> std::process::ExitCode {
    heapquake::main_with([heapquake::Allocator::global("padded", &Padded)])
}
