//! Allocators that are no `GlobalAlloc` with memory of its own.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use heapquake_alloc::allocator_api2::alloc::{AllocError, Allocator};
use heapquake_driver::{Adapter, Check, Fault, FaultKind};

fn only(scenario: &str) -> Check {
    Check::new().scenario(scenario).unwrap().seeds(2).fail_fast(true).timeout(Duration::from_secs(120))
}

fn script(fault: &Fault) -> &str {
    &fault.shrunk.as_ref().unwrap().script
}

#[derive(Clone, Copy, PartialEq)]
enum Bug {
    None,
    RefusesNothingButEmpty,
    ReturnsTooLittle,
    ReturnsTooMuch,
    ZeroesOnlyTheLayout,
    GrowZeroedLeavesBytes,
    ShrinkIgnoresAlignment,
    KeepsItsChunk,
}

/// An arena on one chunk, which is neither `Send` nor `Sync`. It rounds each block up to 8 bytes, an empty one too.
struct Arena {
    chunk: *mut u8,
    used: Cell<usize>,
    bug: Bug,
}

const CHUNK: Layout = Layout::new::<[u64; 1 << 18]>();

impl Arena {
    fn new(bug: Bug) -> Self {
        // SAFETY: the layout is not empty, and the chunk has its size.
        let chunk = unsafe { System.alloc(CHUNK) };
        // SAFETY: as above.
        unsafe { chunk.write_bytes(0xee, CHUNK.size()) };
        Self { chunk, used: Cell::new(0), bug }
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        if self.bug != Bug::KeepsItsChunk {
            // SAFETY: it was allocated so.
            unsafe { System.dealloc(self.chunk, CHUNK) };
        }
    }
}

// SAFETY: with no bug, blocks lie one after another in the chunk.
unsafe impl Allocator for Arena {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        assert!(layout.size() > 0 || self.bug != Bug::RefusesNothingButEmpty);
        let start = (self.chunk.addr() + self.used.get()).next_multiple_of(layout.align()) - self.chunk.addr();
        let len = layout.size().max(1).next_multiple_of(8);
        self.used.set(start.checked_add(len).filter(|&end| end <= CHUNK.size() - 8).ok_or(AllocError)?);
        let len = match self.bug {
            Bug::ReturnsTooLittle => layout.size() / 8 * 8,
            Bug::ReturnsTooMuch => len + 8,
            _ => len,
        };
        Ok(NonNull::slice_from_raw_parts(NonNull::new(self.chunk.wrapping_add(start)).unwrap(), len))
    }

    fn allocate_zeroed(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let block = self.allocate(layout)?;
        let len = if self.bug == Bug::ZeroesOnlyTheLayout { layout.size() } else { block.len() };
        // SAFETY: it was just allocated.
        unsafe { block.cast::<u8>().write_bytes(0, len) };
        Ok(block)
    }

    unsafe fn deallocate(&self, _: NonNull<u8>, _: Layout) {}

    unsafe fn grow_zeroed(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let grown =
            if self.bug == Bug::GrowZeroedLeavesBytes { self.allocate(new) } else { self.allocate_zeroed(new) }?;
        // The trait lets it keep the spare bytes that it granted for an empty layout.
        let kept = if old.size() == 0 { 8.min(grown.len()) } else { old.size() };
        // SAFETY: the caller's promise.
        unsafe { grown.cast().copy_from(block, kept) };
        Ok(grown)
    }

    unsafe fn shrink(&self, block: NonNull<u8>, _: Layout, new: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let fits = block.addr().get().is_multiple_of(new.align()) || self.bug == Bug::ShrinkIgnoresAlignment;
        if fits { Ok(NonNull::slice_from_raw_parts(block, new.size().max(8))) } else { Err(AllocError) }
    }
}

#[test]
fn an_allocator_is_held_to_the_whole_trait() {
    for (bug, kinds, line) in [
        (Bug::RefusesNothingButEmpty, &[FaultKind::Crash][..], " 0"),
        (Bug::ReturnsTooLittle, &[FaultKind::UsableSize], "alloc"),
        (Bug::ReturnsTooMuch, &[FaultKind::UsableSize, FaultKind::Overlap, FaultKind::Corruption], "alloc"),
        (Bug::ZeroesOnlyTheLayout, &[FaultKind::CallocNotZero], "b0"),
        (Bug::GrowZeroedLeavesBytes, &[FaultKind::CallocNotZero], "resize_zeroed"),
        (Bug::ShrinkIgnoresAlignment, &[FaultKind::Misaligned], "resize"),
    ] {
        let fault = only("layouts").run_allocator(|| Arena::new(bug)).unwrap_err();
        assert!(kinds.contains(&fault.kind) && script(&fault).contains(line), "{fault}");
    }
}

#[test]
fn an_allocator_that_frees_when_it_is_dropped_passes_as_an_arena() {
    only("layouts").run_allocator(|| Arena::new(Bug::None)).unwrap();
    let fault = only("layouts").arena(false).run_allocator(|| Arena::new(Bug::None)).unwrap_err();
    assert_eq!((fault.kind, fault.accept.as_deref()), (FaultKind::LostCapacity, Some(".arena(true)")));
    assert_eq!(
        only("layouts").run_allocator(|| Arena::new(Bug::KeepsItsChunk)).unwrap_err().kind,
        FaultKind::LostCapacity
    );
    only("layouts").arena(true).run_allocator(|| Arena::new(Bug::KeepsItsChunk)).unwrap();
}

/// An arena whose count of used bytes lies in its region.
struct OnRegion(usize, usize);

impl OnRegion {
    fn new(start: *mut u8, size: usize, lead: usize, clears: bool) -> Self {
        assert!(size >= lead + 8, "the region is too small");
        let count = start.wrapping_add(start.align_offset(8)).cast::<usize>();
        if clears {
            // SAFETY: with a lead of 7, it lies in the region.
            unsafe { count.write(8) };
        }
        Self(count.expose_provenance(), start.addr() + size)
    }
}

// SAFETY: blocks lie one after another behind the count.
unsafe impl GlobalAlloc for OnRegion {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the count is aligned, and lives as long as the region.
        let count = unsafe { AtomicUsize::from_ptr(std::ptr::with_exposed_provenance_mut(self.0)) };
        let start = |used: usize| (self.0 + used).next_multiple_of(layout.align());
        let take = |used| start(used).checked_add(layout.size()).filter(|&end| end <= self.1).map(|end| end - self.0);
        count
            .fetch_update(Relaxed, Relaxed, take)
            .map_or(std::ptr::null_mut(), |used| std::ptr::with_exposed_provenance_mut(start(used)))
    }

    unsafe fn dealloc(&self, _: *mut u8, _: Layout) {}
}

#[test]
fn a_region_may_be_refused_by_a_panic() {
    only("regions").arena(true).run_region(|start, size| OnRegion::new(start, size, 7, true)).unwrap();
    let never = only("regions").seeds(1).run_region(|start, size| OnRegion::new(start, size, 1 << 40, true));
    assert_eq!(never.unwrap_err().kind, FaultKind::NotChecked);
}

#[test]
fn a_write_beyond_a_tiny_odd_region_is_found_and_the_region_shrinks() {
    let fault = only("regions")
        .seeds(20)
        .arena(true)
        .run_region(|start, size| OnRegion::new(start, size, 0, true))
        .unwrap_err();
    assert_eq!(fault.kind, FaultKind::OutOfBounds, "{fault}");
    assert!(fault.shrunk.unwrap().heap_size < Some(16));
}

#[test]
fn a_region_holds_garbage() {
    let outcome = only("regions").arena(true).run_region(|start, size| OnRegion::new(start, size, 7, false));
    assert!(outcome.is_err());
}

fn offsets<'a>(slack: usize) -> Adapter<'a, (usize, usize)> {
    Adapter::of_offsets(
        |size| (0usize, size),
        |(next, end), layout| {
            let offset = *next;
            *next = offset.checked_add(layout.size()).filter(|next| next <= end)?;
            Some((offset, ()))
        },
        |_, ()| (),
    )
    .extend(move |(_, end), _, size| *end = size + slack)
    .reset(|(next, _)| *next = 0)
}

#[test]
fn hooks_are_played_between_calls() {
    only("hooks").run_adapter(offsets(0)).unwrap();
    let fault = only("hooks").run_adapter(offsets(1)).unwrap_err();
    assert!(fault.kind == FaultKind::OutOfBounds && script(&fault).contains(" extend "), "{fault}");

    let rewinds = offsets(0).operation(|(next, _), number| *next -= usize::from(number % 2 == 1 && *next > 0));
    let fault = only("hooks").run_adapter(rewinds).unwrap_err();
    assert!(fault.kind == FaultKind::Overlap && script(&fault).contains(" operation 0 "), "{fault}");

    let complains = offsets(0).self_check(|(next, _)| if *next > 99 { Err("too full".to_owned()) } else { Ok(()) });
    let fault = only("hooks").run_adapter(complains).unwrap_err();
    assert!(fault.kind == FaultKind::SelfCheck && fault.message.contains("too full"), "{fault}");
}

#[test]
fn a_heap_that_takes_mut_self_can_resize() {
    let adapter = |copied: fn(usize) -> usize| {
        Adapter::owning(
            || RefCell::new(System),
            // SAFETY: an adapter's layouts are not empty.
            |heap, layout| NonNull::new(unsafe { heap.get_mut().alloc(layout) }),
            // SAFETY: the block is live.
            |heap, block, layout| unsafe { heap.get_mut().dealloc(block.as_ptr(), layout) },
        )
        // SAFETY: the block is live, and both blocks have the bytes that are copied.
        .resize(move |heap, block, old, size| unsafe {
            let moved = NonNull::new(heap.get_mut().alloc_zeroed(Layout::from_size_align(size, old.align()).ok()?))?;
            moved.copy_from(block, copied(size.min(old.size())));
            heap.get_mut().dealloc(block.as_ptr(), old);
            Some(moved)
        })
    };
    only("layouts").run_adapter(adapter(|size| size)).unwrap();
    assert_eq!(only("layouts").run_adapter(adapter(|size| size - 1)).unwrap_err().kind, FaultKind::ReallocContents);
}

/// Compiles the test that comes with `fault`, and returns what it prints as it fails.
fn failure_of_its_test(fault: &Fault) -> String {
    let folder = tempfile::tempdir().unwrap();
    let (source, program) = (folder.path().join("shows.rs"), folder.path().join("shows"));
    std::fs::write(&source, fault.shrunk.as_ref().unwrap().rust_test.as_ref().unwrap()).unwrap();
    let compiled = std::process::Command::new("rustc")
        .args(["--test", "--edition", "2021", "-o"])
        .args([&program, &source])
        .output()
        .unwrap();
    assert!(compiled.status.success(), "{}", String::from_utf8_lossy(&compiled.stderr));
    let output = std::process::Command::new(program).output().unwrap();
    assert!(!output.status.success(), "{fault}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}

#[test]
fn a_fault_comes_with_a_test_that_needs_nothing_of_ours() {
    let fault = only("hooks").run_adapter(offsets(0).operation(|(next, _), _| *next = 0)).unwrap_err();
    assert!(fault.to_string().contains("#[test]"), "{fault}");

    let adapter =
        Adapter::of_offsets(|_| 0, |next, layout| Some((std::mem::replace(next, layout.size() / 2), ())), |_, ()| ());
    let fault =
        only("layouts").arena(true).run_adapter(adapter.self_check(|_| Ok(())).operation(|_, _| ())).unwrap_err();
    assert!(failure_of_its_test(&fault).contains("live"));

    let fault = only("thread-life").run_fresh(|| {
        struct OnlyOnItsOwnThread;
        thread_local!(static HAS_ALLOCATED: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
        // SAFETY: it is the system's allocator.
        unsafe impl std::alloc::GlobalAlloc for OnlyOnItsOwnThread {
            unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
                HAS_ALLOCATED.set(true);
                // SAFETY: the caller's promise.
                unsafe { std::alloc::System.alloc(layout) }
            }

            unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
                assert!(HAS_ALLOCATED.get(), "this thread has no cache");
                // SAFETY: the caller's promise.
                unsafe { std::alloc::System.dealloc(block, layout) }
            }
        }
        OnlyOnItsOwnThread
    });
    assert!(failure_of_its_test(&fault.unwrap_err()).contains("no cache"));
}

#[test]
fn an_allocator_of_release_0_3_is_checked() {
    use allocator_api3::alloc::{AllocError, Allocator};

    struct Exhausted;

    // SAFETY: it gives out no block.
    unsafe impl Allocator for Exhausted {
        fn allocate(&self, _: Layout) -> Result<NonNull<[u8]>, AllocError> {
            Err(AllocError)
        }

        unsafe fn deallocate(&self, _: NonNull<u8>, _: Layout) {}
    }

    assert_eq!(only("layouts").run_allocator(|| Exhausted).unwrap_err().kind, FaultKind::NotChecked);
}

#[test]
fn a_panic_shows_the_allocators_frames() {
    #[inline(never)]
    fn gives_up(_: &mut (), _: Layout) -> Option<NonNull<u8>> {
        panic!("no block")
    }

    let check = only("layouts").shrink_time(Duration::ZERO);
    let fault = check.run_adapter(Adapter::owning(|| (), gives_up, |_, _, _| ())).unwrap_err();
    assert!(fault.stack[0].contains("gives_up"), "{fault}");
}
