//! Two known bugs without Heapquake. Both packages play them, so the fixed release is the control.

use std::alloc::GlobalAlloc;

use crate::lab::{HEAP, layout, linked_list};
use crate::tlsf::LockedTlsf;

/// Whether linked_list_allocator can give its whole heap after a few blocks have come and gone.
pub fn linked_list_keeps_its_capacity() -> bool {
    let (heap, whole) = (linked_list(), layout(HEAP, 8));
    let requests = [(1024, 8), (1024, 8), (1024, 8), (1109, 2048), (2959, 64), (16, 4096), (2959, 8), (1109, 8)];
    let layouts = requests.map(|(size, align)| layout(size, align));
    // SAFETY: no size is zero, and each block is freed once, with its layout.
    unsafe {
        assert!(!linked_list().alloc(whole).is_null(), "a new heap serves it");
        let blocks = layouts.map(|layout| heap.alloc(layout));
        assert!(blocks.iter().all(|block| !block.is_null()));
        blocks.into_iter().zip(layouts).for_each(|(block, layout)| heap.dealloc(block, layout));
        !heap.alloc(whole).is_null()
    }
}

/// Whether rlsf keeps the bytes of a block that grows into the free block before it.
pub fn rlsf_keeps_moved_bytes() -> bool {
    let (heap, small, large) = (LockedTlsf::new(), layout(16, 2048), layout(1024, 2048));
    // SAFETY: the heap has room for every request, and only the 1024 bytes of `second` are used.
    unsafe {
        let (first, second) = (heap.alloc(small), heap.alloc(large));
        second.write_bytes(0xab, 1024);
        // This moves `first` behind `second`, which can then only grow downwards.
        heap.realloc(first, small, 64);
        std::slice::from_raw_parts(heap.realloc(second, large, 2959), 1024) == [0xab; 1024]
    }
}
