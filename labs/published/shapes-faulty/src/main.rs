//! Releases with known bugs, in allocators that are no `GlobalAlloc` with memory of its own. The default
//! check must find each. The test that comes with it goes to `tests/`, where it must compile and fail.

#[path = "../../shapes.rs"]
mod shapes;

use std::time::Instant;

use heapquake_driver::{Adapter, Check, Fault, check_allocator, check_region};

/// `mark` is in the script of the known fault.
fn expect(name: &str, mark: &str, check: impl FnOnce() -> Result<(), Fault>) {
    if std::env::args().nth(1).is_some_and(|wanted| !name.contains(&wanted)) {
        return;
    }
    let started = Instant::now();
    let gravest = check().expect_err(name);
    println!("{name}, in {:.1?}:", started.elapsed());
    let faults = || std::iter::once(&gravest).chain(&gravest.others);
    for fault in faults() {
        println!("  {}: {}\n  {}", fault.kind, fault.message, fault.shrunk.as_ref().map_or(String::new(), ToString::to_string));
    }
    let known = faults().filter_map(|fault| fault.shrunk.as_ref()).find(|shrunk| shrunk.script.contains(mark));
    let test = known.and_then(|shrunk| shrunk.rust_test.as_ref()).expect("the known fault, with a test");
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests");
    std::fs::create_dir_all(folder).and_then(|()| std::fs::write(format!("{folder}/{name}.rs"), test)).expect(folder);
}

fn main() {
    expect("bumpalo", " re", || check_allocator(|| bumpalo::Bump::new()));
    expect("linked_list_allocator", "extend", || Check::new().run_adapter(shapes::linked_list()));
    expect("range_alloc", "extend", || Check::new().run_adapter(shapes::ranges()));
    expect("frusa", "malloc", || {
        check_region(|start, size| {
            frusa::Frusa4K::new(Box::leak(Box::new(unsafe { linked_list_allocator::LockedHeap::new(start, size) })))
        })
    });
    expect("tlsf", "malloc", || {
        Check::new().run_adapter(Adapter::on_region(
            |start, size| {
                let mut heap = tlsf::Tlsf::<11>::empty();
                heap.initialize(unsafe { std::slice::from_raw_parts_mut(start, size).align_to_mut().1 });
                heap
            },
            |heap, layout| std::ptr::NonNull::new(heap.memalign(layout)?.as_mut_ptr().cast()),
            |heap, block, _| unsafe { heap.free(block.cast()) },
        ))
    });
}
