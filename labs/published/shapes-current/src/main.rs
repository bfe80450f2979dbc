//! Current arenas, and allocators of offsets, each of which must pass.

#[cfg(test)]
mod confirm;
#[path = "../../shapes.rs"]
mod shapes;

use std::process::ExitCode;
use std::time::Instant;

use heapquake_driver::{Adapter, Check, Fault, check, check_allocator, check_region};

fn main() -> ExitCode {
    let mut status = ExitCode::SUCCESS;
    let mut expect = |name: &str, check: &dyn Fn() -> Result<(), Fault>| {
        if std::env::args().nth(1).is_some_and(|wanted| !name.contains(&wanted)) {
            return;
        }
        let started = Instant::now();
        match check() {
            Ok(()) => println!("{name}: pass in {:.1?}", started.elapsed()),
            Err(fault) => {
                println!("{name}: UNEXPECTED {fault}");
                status = ExitCode::FAILURE;
            }
        }
    };
    expect("std's System", &|| check(&std::alloc::System));
    expect("bumpalo", &|| check_allocator(bumpalo::Bump::new));
    expect("bumpalo, with resets", &|| Check::new().run_adapter(Adapter::of_allocator(bumpalo::Bump::new).reset(|bump| bump.reset())));
    // docs/findings.md has the faults of blink-alloc near `isize::MAX`, and of static-alloc as an `Allocator`.
    expect("blink-alloc", &|| Check::new().max_size(1 << 46).run_allocator(blink_alloc::BlinkAlloc::new));
    expect("static-alloc", &|| Check::new().arena(true).run_fresh(static_alloc::Bump::<[u8; 1 << 16]>::uninit));
    expect("offset-allocator", &|| {
        Check::new().run_adapter(Adapter::of_offsets(
            |size| offset_allocator::Allocator::<u32>::new(size as u32),
            |offsets, layout| offsets.allocate(layout.size() as u32).map(|allocation| (allocation.offset as usize, allocation)),
            |offsets, allocation| offsets.free(allocation),
        ))
    });
    expect("range-alloc", &|| Check::new().run_adapter(shapes::ranges()));
    expect("linked_list_allocator, locked", &|| check_region(|start, size| unsafe { linked_list_allocator::LockedHeap::new(start, size) }));
    expect("linked_list_allocator, extended", &|| Check::new().run_adapter(shapes::linked_list()));
    status
}
