//! Current releases without Heapquake. The test for a finding passes while its bug is there.

use std::alloc::GlobalAlloc;
use std::ffi::{c_int, c_void};

use crate::lab::layout;
use crate::{heaps, known};

#[test]
fn the_known_bugs_are_fixed() {
    assert!(known::linked_list_keeps_its_capacity());
    assert!(known::rlsf_keeps_moved_bytes());
}

#[test]
fn buddy_alloc_ignores_alignment() {
    let heap = heaps::buddy_alloc();
    // SAFETY: the size is not zero.
    let blocks = [(); 2].map(|()| unsafe { heap.alloc(layout(16, 128)) });
    assert!(blocks.iter().all(|block| !block.is_null()));
    assert!(blocks.iter().any(|block| !block.addr().is_multiple_of(128)), "{blocks:?}");
}

#[test]
#[ignore = "needs mimalloc 2.0.9, as in Debian 12's libmimalloc2.0"]
fn mimalloc_2_0_9_misaligns_a_block_as_large_as_its_alignment() {
    type PosixMemalign = unsafe extern "C" fn(*mut *mut c_void, usize, usize) -> c_int;
    let mut block = std::ptr::null_mut();
    // SAFETY: the library is mimalloc, whose function has this signature, and it stays loaded.
    unsafe {
        let library = libc::dlopen(c"libmimalloc.so.2".as_ptr(), libc::RTLD_NOW);
        assert!(!library.is_null(), "libmimalloc.so.2 is not installed");
        let function: Option<PosixMemalign> = std::mem::transmute(libc::dlsym(library, c"mi_posix_memalign".as_ptr()));
        assert_eq!(function.expect("mimalloc defines it")(&mut block, 512, 512), 0);
    }
    assert!(!block.addr().is_multiple_of(512), "{block:?}");
}
