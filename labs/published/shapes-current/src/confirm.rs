//! Each fault of a current release, shown without Heapquake. A test passes while its fault is there.

use std::alloc::Layout;

use allocator_api2::alloc::Allocator;

type Bump = static_alloc::Bump<[u64; 64]>;

#[test]
#[should_panic = "layout.size() > 0"]
fn static_alloc_panics_on_an_empty_layout() {
    _ = Bump::uninit().allocate(Layout::new::<()>());
}

#[test]
fn static_alloc_shrinks_to_a_larger_alignment_and_returns_the_old_address() {
    let (bump, old) = (Bump::uninit(), Layout::new::<[u8; 32]>());
    bump.allocate(Layout::new::<u8>()).unwrap();
    let block = bump.allocate(old).unwrap();
    // SAFETY: the block is live, and the new layout is smaller.
    let shrunk = unsafe { bump.shrink(block.cast(), old, Layout::new::<u64>()) }.unwrap();
    assert!(!shrunk.cast::<u64>().is_aligned());
}

#[test]
fn blink_alloc_passes_on_a_layout_that_is_not_valid() {
    const NAME: &str = "confirm::blink_alloc_passes_on_a_layout_that_is_not_valid";
    // A debug build aborts there, so this runs in a process of its own.
    if std::env::var_os("IS_THE_CHILD").is_some() {
        _ = blink_alloc::BlinkAlloc::new().allocate(Layout::from_size_align(isize::MAX as usize - 7, 8).unwrap());
        return;
    }
    let mut child = std::process::Command::new(std::env::current_exe().unwrap());
    let output = child.args([NAME, "--nocapture"]).env("IS_THE_CHILD", "1").output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("Layout::from_size_align_unchecked"));
}
