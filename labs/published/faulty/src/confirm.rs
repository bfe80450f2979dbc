//! Each known bug, shown without Heapquake. A test passes while its bug is there.

use std::alloc::GlobalAlloc;

use crate::lab::layout;
use crate::{WEE, known};

#[test]
fn linked_list_allocator_loses_capacity() {
    assert!(!known::linked_list_keeps_its_capacity());
}

#[test]
fn rlsf_loses_the_tail_of_a_moved_block() {
    assert!(!known::rlsf_keeps_moved_bytes());
}

#[test]
fn wee_alloc_keeps_finding_new_addresses_for_the_same_two_blocks() {
    let (small, large) = (layout(16, 64), layout(256, 64));
    let mut pages = std::collections::HashSet::new();
    for _ in 0..20_000 {
        // SAFETY: no size is zero, and each block is freed once, with its layout.
        unsafe {
            let blocks = [(WEE.realloc(WEE.alloc(small), small, 16), small), (WEE.alloc(large), large)];
            pages.extend(blocks.map(|(block, _)| block as usize / 4096));
            blocks.into_iter().for_each(|(block, layout)| WEE.dealloc(block, layout));
        }
    }
    assert!(pages.len() > 500, "272 live bytes touched {} pages", pages.len());
}
