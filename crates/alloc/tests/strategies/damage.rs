use std::alloc::Layout;

use heapquake_alloc::{BestFit, FirstFit, Region, Strategy, Tlsf};

/// Flips, one at a time, bits in each header, link and footer, and expects the self-check to object.
fn assert_notices_damage<S: Strategy>(build: fn(Region<'static>) -> S, link_bytes: usize) {
    let region = Region::anonymous(4096).unwrap();
    let start = region.start();
    let mut heap = build(region);
    let layout = Layout::new::<[u8; 100]>();
    let blocks: Vec<_> = (0..12).map(|_| heap.allocate(layout).unwrap()).collect();
    // SAFETY: each is live, with this layout.
    blocks.iter().step_by(2).for_each(|&block| unsafe { heap.deallocate(block, layout) });
    let mut metadata: Vec<usize> = (4088..4096).collect();
    heap.walk(&mut |block| {
        metadata.extend(block.offset..block.offset + 6);
        if block.free {
            let end = block.offset + block.extent;
            metadata.extend((block.offset + 8..block.offset + 8 + link_bytes).chain(end - 8..end));
        }
    });
    for offset in metadata {
        for bit in [0, 1, 4, 7] {
            // SAFETY: in the region, and only the self-check reads it before it is flipped back.
            let flip = || unsafe { *start.add(offset).as_ptr() ^= 1 << bit };
            flip();
            assert!(heap.verify().is_err(), "bit {bit} at {offset}");
            flip();
        }
    }
    heap.verify().unwrap();
}

#[test]
fn the_block_heaps_notice_any_damaged_metadata() {
    assert_notices_damage(|region| FirstFit::new(region).unwrap(), 0);
    assert_notices_damage(|region| BestFit::new(region).unwrap(), 12);
    assert_notices_damage(|region| Tlsf::new(region).unwrap(), 8);
}
