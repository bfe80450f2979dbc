//! The allocators of the survey, by shape.

use std::alloc::System;

use heapquake_driver::FaultKind::*;
use heapquake_driver::{Adapter, Check};

use crate::entry::Entry;
use crate::heaps::{self, forever};
use crate::lab::{self, HEAP, arena};
use crate::{shapes, tlsf};

pub fn entries() -> Vec<Entry> {
    [unbounded(), bounded(), on_regions(), allocators(), by_closures(), of_offsets()].into_iter().flatten().collect()
}

fn with_crashes_at_refusals(check: Check) -> Check {
    check.allow_with(Crash, "refuse").expect("scripts have this operation")
}

/// These get their memory from the system.
fn unbounded() -> Vec<Entry> {
    vec![
        Entry::global("std's System", || &System),
        Entry::global("dlmalloc 0.2.14", || &dlmalloc::GlobalDlmalloc),
        Entry::global("frusa 0.1.3, Frusa4K", || forever(frusa::Frusa4K::new(&heaps::Zeroed))),
        Entry::global("frusa 0.1.3, Frusa2M", || forever(frusa::Frusa2M::new(&heaps::Zeroed))),
        Entry::global("mimalloc 0.1.52", || &mimalloc::MiMalloc),
        Entry::global("nolock 0.4.1", || forever(nolock::allocator::lrmalloc::Allocator::new())).faulty(&[
            Overlap,
            Corruption,
            Crash,
            SizeOverflow,
            Misaligned,
            UnboundedGrowth,
        ]),
        Entry::global("rallocator 0.3.0", || &rallocator::Rallocator)
            .faulty(&[Crash])
            .passing_with(with_crashes_at_refusals),
        Entry::global("rlsf 0.2.3, GlobalTlsf", || forever(<rlsf::GlobalTlsf>::new())),
        Entry::global("rpmalloc 0.2.2", || &rpmalloc::RpMalloc).faulty(&[Overlap, Corruption, Crash, UnboundedGrowth]),
        Entry::global("rusty_alloc 2.4.0, RustyAlloc", || &rusty_alloc_api::RustyAlloc)
            .faulty(&[Crash, UnboundedGrowth])
            .passing_with(|check| with_crashes_at_refusals(check).allow(UnboundedGrowth)),
        Entry::global("smmalloc 7.6.13", || forever(smalloc::Smalloc::new())),
        Entry::global("stalloc 0.7.0, AllocChain", || forever(stalloc::SyncStalloc::<8192, 8>::new().chain(&System))),
        Entry::global("talc 5.2.0, GlobalAllocSource", || forever(heaps::talc_on_the_system())),
    ]
}

/// These have a fixed amount of memory.
fn bounded() -> Vec<Entry> {
    vec![
        Entry::global("buddy-alloc 0.6.0", || forever(heaps::buddy_alloc()))
            .faulty(&[Misaligned])
            .passing_with(|check| check.allow(Misaligned)),
        // SAFETY: the arena is this heap's alone, for ever.
        Entry::global("buddy_system_allocator 0.13.0", || forever(unsafe { heaps::buddy_system(arena(), HEAP) })),
        Entry::global("emballoc 0.3.0", || forever(emballoc::Allocator::<{ 1 << 16 }>::new()))
            .faulty(&[LostCapacity])
            .passing_with(|check| check.allow(LostCapacity)),
        // SAFETY: the arena is this heap's alone, for ever.
        Entry::global("embedded-alloc 0.7.0, LlffHeap", || forever(unsafe { heaps::embedded_llff(arena(), HEAP) })),
        // SAFETY: the arena is this heap's alone, for ever.
        Entry::global("embedded-alloc 0.7.0, TlsfHeap", || forever(unsafe { heaps::embedded_tlsf(arena(), HEAP) })),
        Entry::global("good_memory_allocator 0.1.7", heaps::good_memory),
        Entry::global("linked_list_allocator 0.10.6", || forever(lab::linked_list())),
        #[cfg(feature = "o1heap")]
        Entry::global("o1heap 0.0.2", || forever(heaps::o1heap()))
            .faulty(&[Misaligned])
            .passing_with(|check| check.max_align(o1heap::ALIGNMENT)),
        Entry::global("rlsf 0.2.3, Tlsf", || forever(tlsf::LockedTlsf::new())),
        Entry::global("stalloc 0.7.0, SyncStalloc", || forever(stalloc::SyncStalloc::<32768, 8>::new()))
            .faulty(&[LostCapacity])
            .passing_with(|check| check.allow(LostCapacity)),
        Entry::global("static-alloc 0.3.3", || forever(static_alloc::Bump::<[u8; 1 << 16]>::uninit()))
            .promising(|check| check.arena(true)),
        // SAFETY: the arena is this heap's alone, for ever.
        Entry::global("talc 5.2.0, Claim", || forever(unsafe { heaps::talc(arena(), HEAP) })),
    ]
}

/// These are made on the check's own regions.
fn on_regions() -> Vec<Entry> {
    vec![
        Entry::shaped("buddy_system_allocator 0.13.0", "region", |check| {
            // SAFETY: the region is this heap's alone, and outlives it.
            check.run_region(|start, size| unsafe { heaps::buddy_system(start, size) })
        }),
        Entry::shaped("embedded-alloc 0.7.0, LlffHeap", "region", |check| {
            // SAFETY: the region is this heap's alone, and outlives it.
            check.run_region(|start, size| unsafe { heaps::embedded_llff(start, size) })
        }),
        Entry::shaped("embedded-alloc 0.7.0, TlsfHeap", "region", |check| {
            // SAFETY: the region is this heap's alone, and outlives it.
            check.run_region(|start, size| unsafe { heaps::embedded_tlsf(start, size) })
        }),
        Entry::shaped("frusa 0.1.3, Frusa4K", "region", |check| {
            // SAFETY: the region is the backing heap's alone, and outlives its use.
            check.run_region(|start, size| frusa::Frusa4K::new(forever(unsafe { heaps::buddy_system(start, size) })))
        })
        .faulty(&[Hang]),
        Entry::shaped("linked_list_allocator 0.10.6", "region", |check| {
            // SAFETY: the region is this heap's alone, and outlives it.
            check.run_region(|start, size| unsafe { linked_list_allocator::LockedHeap::new(start, size) })
        }),
        Entry::shaped("talc 5.2.0, Claim", "region", |check| {
            // SAFETY: the region is this heap's alone, and outlives it.
            check.run_region(|start, size| unsafe { heaps::talc(start, size) })
        }),
    ]
}

/// These implement `Allocator` of allocator-api2.
fn allocators() -> Vec<Entry> {
    vec![
        Entry::shaped("blink-alloc 0.4.0", "allocator", |check| check.run_allocator(blink_alloc::BlinkAlloc::new)),
        Entry::shaped("bump-scope 2.4.1, upwards", "allocator", |check| {
            check.run_adapter(Adapter::of_allocator(<bump_scope::Bump>::new).reset(|bump| bump.reset()))
        }),
        Entry::shaped("bump-scope 2.4.1, downwards", "allocator", |check| {
            check.run_adapter(Adapter::of_allocator(heaps::DownwardBump::new).reset(|bump| bump.reset()))
        }),
        Entry::shaped("bumpalo 3.20.4", "allocator", |check| check.run_allocator(bumpalo::Bump::new)),
        Entry::shaped("bumpalo 3.20.4, with resets", "allocator", |check| {
            check.run_adapter(Adapter::of_allocator(bumpalo::Bump::new).reset(|bump| bump.reset()))
        }),
        Entry::shaped("stalloc 0.7.0, Stalloc", "allocator", |check| {
            check.run_allocator(stalloc::Stalloc::<32768, 8>::new)
        })
        .faulty(&[Corruption, Misaligned, LostCapacity])
        .passing_with(|check| check.max_align(8).allow(Misaligned).allow(LostCapacity)),
        Entry::shaped("static-alloc 0.3.3", "allocator", |check| {
            check.arena(true).run_allocator(static_alloc::Bump::<[u8; 1 << 16]>::uninit)
        })
        .faulty(&[Crash, ReallocContents, Misaligned]),
        Entry::shaped("talc 5.2.0, GlobalAllocSource", "allocator", |check| {
            check.run_allocator(heaps::talc_on_the_system)
        }),
    ]
}

/// These take `&mut self`, have operations of their own, or must not be moved.
fn by_closures() -> Vec<Entry> {
    vec![
        Entry::shaped("frusa 0.1.3, with reclaims", "adapter", |check| check.run_adapter(heaps::frusa_with_reclaims())),
        Entry::shaped("good_memory_allocator 0.1.7", "adapter", |check| {
            check.run_adapter(heaps::good_memory_on_regions())
        }),
        Entry::shaped("linked_list_allocator 0.10.6, extended", "adapter", |check| {
            check.run_adapter(shapes::linked_list())
        }),
        Entry::shaped("rusty_alloc 2.4.0, Heap", "adapter", |check| check.run_adapter(heaps::rusty_heap()))
            .faulty(&[Crash])
            .passing_with(with_crashes_at_refusals),
        Entry::shaped("slabmalloc 0.11.0", "adapter", |check| {
            check.max_size(slabmalloc::ZoneAllocator::MAX_ALLOC_SIZE as u64).run_adapter(heaps::slabmalloc())
        }),
    ]
}

/// These have no memory behind them.
fn of_offsets() -> Vec<Entry> {
    vec![
        Entry::shaped("offset-allocator 0.2.0", "offsets", |check| {
            check.run_adapter(Adapter::of_offsets(
                |size| offset_allocator::Allocator::<u32>::new(size as u32),
                |heap, layout| heap.allocate(layout.size() as u32).map(|block| (block.offset as usize, block)),
                |heap, block| heap.free(block),
            ))
        }),
        Entry::shaped("orderly-allocator 0.2.2", "offsets", |check| {
            let offsets = Adapter::of_offsets(
                |size| orderly_allocator::Allocator::new(size as u32),
                |heap, layout| {
                    let block = heap.alloc_with_align(layout.size() as u32, layout.align() as u32)?;
                    Some((block.offset() as usize, block))
                },
                |heap, block| heap.free(block),
            )
            .extend(|heap, added, _| heap.grow_capacity(added as u32).expect("the capacity fits in 32 bits"))
            .reset(|heap| heap.reset());
            check.max_align(4096).run_adapter(offsets)
        }),
        Entry::shaped("range-alloc 0.1.5", "offsets", |check| check.run_adapter(shapes::ranges())),
        Entry::shaped("vm-allocator 0.1.4", "offsets", |check| {
            check.max_align(4096).run_adapter(Adapter::of_offsets(
                |size| vm_allocator::AddressAllocator::new(0, size as u64).expect("the range is not empty"),
                |heap, layout| {
                    let policy = vm_allocator::AllocPolicy::FirstMatch;
                    let range = heap.allocate(layout.size() as u64, layout.align() as u64, policy).ok()?;
                    Some((range.start() as usize, range))
                },
                |heap, range| heap.free(&range).expect("the range is live"),
            ))
        })
        .faulty(&[Crash, LostCapacity]),
        Entry::shaped("xalloc 0.2.7, SysTlsf", "offsets", |check| {
            check.max_align(4096).run_adapter(Adapter::of_offsets(
                xalloc::SysTlsf::<usize>::new,
                |heap, layout| heap.alloc_aligned(layout.size(), layout.align()).map(|(block, offset)| (offset, block)),
                |heap, block| heap.dealloc(block).expect("the block is this heap's"),
            ))
        }),
    ]
}
