//! The adapters that a faulty release and its mended one share.

use heapquake_driver::Adapter;

pub fn linked_list() -> Adapter<'static, linked_list_allocator::Heap> {
    Adapter::on_region(
        |start, size| unsafe { linked_list_allocator::Heap::new(start, size) },
        |heap, layout| heap.allocate_first_fit(layout).ok(),
        |heap, block, layout| unsafe { heap.deallocate(block, layout) },
    )
    .extend(|heap, added, _| unsafe { heap.extend(added) })
}

pub fn ranges() -> Adapter<'static, range_alloc::RangeAllocator<usize>> {
    Adapter::of_offsets(
        |size| range_alloc::RangeAllocator::new(0..size),
        |ranges, layout| ranges.allocate_range(layout.size()).ok().map(|range| (range.start, range)),
        |ranges, range| ranges.free_range(range),
    )
    .extend(|ranges, _, size| ranges.grow_to(size))
}
