//! Current releases without Heapquake. The test for a finding passes while its bug is there.
//! Each module can go in a bug report as it is, with `status_of_a_child` where it calls that.

/// The wait status of a child that may map only `spare` more bytes, and then does `work`.
fn status_of_a_child(spare: u64, work: fn()) -> std::process::ExitStatus {
    let mut status = 0;
    // SAFETY: glibc's malloc works in a forked child, which leaves by `_exit`.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            let text = std::fs::read_to_string("/proc/self/status").unwrap();
            let used: u64 = text.split("VmData:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
            let limit = used * 1024 + spare;
            libc::setrlimit(libc::RLIMIT_DATA, &libc::rlimit { rlim_cur: limit, rlim_max: limit });
            libc::_exit(std::panic::catch_unwind(work).map_or(101, |()| 0));
        }
        libc::waitpid(child, &mut status, 0);
    }
    std::os::unix::process::ExitStatusExt::from_raw(status)
}

#[test]
fn the_known_bugs_are_fixed() {
    assert!(crate::known::linked_list_keeps_its_capacity());
    assert!(crate::known::rlsf_keeps_moved_bytes());
}

mod blink_alloc {
    use std::alloc::Layout;
    use std::cell::Cell;
    use std::ptr::NonNull;

    use allocator_api2::alloc::{AllocError, Allocator};

    struct Spy(Cell<usize>);

    // SAFETY: it gives out no block.
    unsafe impl Allocator for Spy {
        fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
            self.0.set(layout.size());
            Err(AllocError)
        }

        unsafe fn deallocate(&self, _: NonNull<u8>, _: Layout) {}
    }

    #[test]
    #[cfg_attr(debug_assertions, ignore = "a debug build aborts where the layout is made")]
    fn passes_on_a_layout_that_is_not_valid() {
        let (spy, largest) = (Spy(Cell::new(0)), Layout::from_size_align(isize::MAX as usize - 7, 8).unwrap());
        _ = blink_alloc::BlinkAlloc::new_in(&spy).allocate(largest);
        assert!(std::hint::black_box(&spy).0.get() > isize::MAX as usize);
    }
}

mod buddy_alloc {
    use std::alloc::{GlobalAlloc, Layout};

    use buddy_alloc::{BuddyAllocParam, FastAllocParam, NonThreadsafeAlloc};

    #[test]
    fn ignores_alignment() {
        let [fast, buddy] = [(); 2].map(|()| vec![0_u128; 2048].leak().as_mut_ptr().cast());
        let heap = NonThreadsafeAlloc::new(FastAllocParam::new(fast, 32768), BuddyAllocParam::new(buddy, 32768, 16));
        // SAFETY: the size is not zero.
        let blocks = [(); 2].map(|()| unsafe { heap.alloc(Layout::from_size_align(16, 128).unwrap()) });
        assert!(blocks.iter().any(|block| !block.addr().is_multiple_of(128)), "{blocks:?}");
    }
}

mod emballoc {
    use std::alloc::{GlobalAlloc, Layout};

    #[test]
    fn does_not_merge_a_block_with_the_free_one_before_it() {
        let (heap, half) = (emballoc::Allocator::<64>::new(), Layout::new::<[u8; 28]>());
        // SAFETY: the heap has room for both blocks, and each is freed once.
        unsafe {
            for block in [heap.alloc(half), heap.alloc(half)] {
                heap.dealloc(block, half);
            }
            assert!(heap.alloc(Layout::new::<[u8; 32]>()).is_null());
        }
    }
}

mod frusa {
    use std::alloc::{GlobalAlloc, Layout, System};
    use std::time::Duration;

    struct Dirty;

    // SAFETY: the blocks are `System`'s, and `alloc` promises nothing of their contents.
    unsafe impl GlobalAlloc for Dirty {
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            // SAFETY: the caller's promise is passed on, and a block is written only if there is one.
            unsafe {
                let block = System.alloc(layout);
                if !block.is_null() {
                    block.write_bytes(0xff, layout.size());
                }
                block
            }
        }

        unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
            // SAFETY: the caller's promise is passed on.
            unsafe { System.dealloc(block, layout) }
        }
    }

    #[test]
    fn hangs_on_memory_that_is_not_zeroed() {
        static HEAP: frusa::Frusa4K = frusa::Frusa4K::new(&Dirty);
        // SAFETY: the size is not zero.
        let first_call = std::thread::spawn(|| unsafe { HEAP.alloc(Layout::new::<u64>()) }.addr());
        std::thread::sleep(Duration::from_secs(2));
        assert!(!first_call.is_finished());
    }
}

mod nolock {
    use std::alloc::{GlobalAlloc, Layout};

    static HEAP: nolock::allocator::lrmalloc::Allocator = nolock::allocator::lrmalloc::Allocator::new();

    /// The page map keeps the descriptors of freed large blocks, so one is retired twice and used twice.
    #[test]
    fn panics_on_a_valid_free_after_large_blocks() {
        let status = super::status_of_a_child(1 << 40, || {
            for round in 0..10_000 {
                let sizes = [7919, 104_729, 1_299_709].map(|prime| 1 + round * prime % 50_000);
                let layouts = sizes.map(|size| Layout::from_size_align(size, 8).unwrap());
                // SAFETY: no size is zero, and each block is freed once, with its layout.
                unsafe {
                    let blocks = layouts.map(|layout| HEAP.alloc(layout));
                    blocks.into_iter().zip(layouts).rev().for_each(|(block, layout)| HEAP.dealloc(block, layout));
                }
            }
        });
        assert_eq!(status.code(), Some(101));
    }

    /// It uses a null from `System` as memory: for a descriptor it crashes, and for blocks it hands them out.
    #[test]
    fn does_not_return_null_when_the_system_has_no_memory() {
        let status = super::status_of_a_child(0, || {
            // SAFETY: the size is not zero.
            let mut addresses = std::iter::repeat_with(|| unsafe { HEAP.alloc(Layout::new::<u64>()) }.addr());
            assert_eq!(addresses.find(|&address| address < 1 << 16), Some(0));
        });
        assert!(!status.success());
    }

    #[test]
    fn ignores_alignment() {
        // SAFETY: the size is not zero.
        let blocks = [(); 2].map(|()| unsafe { HEAP.alloc(Layout::from_size_align(16, 4096).unwrap()) });
        assert!(blocks.iter().any(|block| !block.addr().is_multiple_of(4096)), "{blocks:?}");
    }
}

#[cfg(feature = "o1heap")]
mod o1heap {
    use std::alloc::{GlobalAlloc, Layout, System};

    #[test]
    #[cfg_attr(debug_assertions, should_panic = "cannot satisfy alignment")]
    fn returns_a_misaligned_block_instead_of_null() {
        let heap = o1heap::O1Heap::empty();
        // SAFETY: no size is zero, and the arena is aligned and is this heap's alone.
        let block = unsafe {
            heap.init(System.alloc(Layout::from_size_align(8192, 4096).unwrap()), 8192).unwrap();
            heap.alloc(Layout::from_size_align(16, 4096).unwrap())
        };
        assert!(!block.addr().is_multiple_of(4096));
    }
}

mod rallocator {
    use std::alloc::{GlobalAlloc, Layout};
    use std::os::unix::process::ExitStatusExt;

    use rallocator::Rallocator;

    #[test]
    fn aborts_when_a_threads_first_call_is_a_free_without_memory() {
        // SAFETY: the size is not zero, and the block is freed once, with its layout.
        let status = super::status_of_a_child(1 << 40, || unsafe {
            let block = Rallocator.alloc(Layout::new::<u64>()).expose_provenance();
            let freeing = std::thread::spawn(move || {
                libc::setrlimit(libc::RLIMIT_DATA, &libc::rlimit { rlim_cur: 1, rlim_max: 1 });
                Rallocator.dealloc(std::ptr::with_exposed_provenance_mut(block), Layout::new::<u64>());
            });
            freeing.join().unwrap();
        });
        assert_eq!(status.signal(), Some(libc::SIGABRT));
    }
}

mod rusty_alloc {
    use std::alloc::{GlobalAlloc, Layout};
    use std::collections::HashSet;
    use std::os::unix::process::ExitStatusExt;
    use std::ptr::null_mut;
    use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering::SeqCst};
    use std::time::{Duration, Instant};

    use rusty_alloc_api::RustyAlloc;

    #[test]
    fn crashes_when_its_first_commit_is_refused() {
        // SAFETY: the size is not zero.
        let first_call = || _ = std::hint::black_box(unsafe { RustyAlloc.alloc(Layout::new::<u128>()) });
        let mut statuses = (0..256).map(|step| super::status_of_a_child(step << 14, first_call));
        assert!(statuses.any(|status| status.signal() == Some(libc::SIGSEGV)));
    }

    /// One thread keeps at most 16 blocks live. Another, on the same core, wakes often and frees them all.
    fn addresses_used(heap: &(impl GlobalAlloc + Sync), seconds: u64) -> usize {
        let layout = Layout::new::<[u64; 1024]>();
        let (slots, is_over) = ([const { AtomicPtr::new(null_mut()) }; 16], AtomicBool::new(false));
        let replace = |slot: &AtomicPtr<u8>, new| {
            let old = slot.swap(new, SeqCst);
            if !old.is_null() {
                // SAFETY: the swap gave this thread the block.
                unsafe { heap.dealloc(old, layout) };
            }
            old
        };
        // SAFETY: zeros are an empty set, and the call reads only that set.
        unsafe {
            let mut cores = std::mem::zeroed();
            libc::CPU_SET(libc::sched_getcpu() as usize, &mut cores);
            libc::sched_setaffinity(0, size_of_val(&cores), &cores);
        }
        let (mut seen, started) = (HashSet::new(), Instant::now());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for slot in slots.iter().cycle().take_while(|_| !is_over.load(SeqCst)) {
                    // SAFETY: the size is not zero.
                    replace(slot, unsafe { heap.alloc(layout) });
                }
            });
            while started.elapsed() < Duration::from_secs(seconds) && seen.len() <= 1000 {
                std::thread::sleep(Duration::from_micros(20));
                seen.extend(slots.iter().map(|slot| replace(slot, null_mut())));
            }
            is_over.store(true, SeqCst);
        });
        seen.len()
    }

    /// Frees that come between the owner's last look at a page and its marking as full are never collected.
    #[test]
    fn loses_a_page_that_is_freed_remotely_as_it_fills() {
        let status = super::status_of_a_child(1 << 40, || {
            let (control, used) = (addresses_used(&mimalloc::MiMalloc, 3), addresses_used(&RustyAlloc, 120));
            eprintln!("mimalloc used {control} addresses, and rusty_alloc {used}");
            assert!(used > 1000 && control < 100);
        });
        assert!(status.success());
    }
}

mod smmalloc {
    use std::alloc::{GlobalAlloc, Layout};

    #[test]
    fn unwinds_when_the_system_has_no_memory() {
        static HEAP: smalloc::Smalloc = smalloc::Smalloc::new();
        // SAFETY: the size is not zero.
        let status = super::status_of_a_child(1 << 30, || _ = unsafe { HEAP.alloc(Layout::new::<u64>()) });
        assert_eq!(status.code(), Some(101));
    }
}

mod stalloc {
    use std::alloc::{GlobalAlloc, Layout};

    use allocator_api3::alloc::Allocator;
    use stalloc::{Stalloc, SyncStalloc};

    fn layout(size: usize, align: usize) -> Layout {
        Layout::from_size_align(size, align).unwrap()
    }

    #[test]
    fn realloc_loses_the_last_block_of_an_uneven_size() {
        let heap = SyncStalloc::<16, 8>::new();
        // SAFETY: the heap has room, and the block is freed with its last layout.
        unsafe {
            let block = heap.realloc(heap.alloc(layout(12, 1)), layout(12, 1), 8);
            heap.dealloc(block, layout(8, 1));
            assert!(heap.alloc(layout(128, 1)).is_null());
        }
    }

    #[test]
    fn an_aligned_block_at_the_end_of_a_chunk_loses_the_gap_before_it() {
        #[repr(align(16))]
        struct Aligned(Stalloc<3, 8>);
        let heap = &Aligned(Stalloc::new()).0;
        let blocks = [16, 16].map(|align| heap.allocate(layout(8, align)).unwrap().cast());
        // SAFETY: each block is live.
        blocks.into_iter().for_each(|block| unsafe { heap.deallocate(block, layout(8, 16)) });
        assert!(heap.allocate(layout(24, 8)).is_err());
    }

    #[test]
    fn using_up_the_last_chunk_loses_the_chunks_before_it() {
        let heap = &Stalloc::<4, 8>::new();
        let [first, _] = [(); 2].map(|()| heap.allocate(layout(8, 8)).unwrap().cast());
        // SAFETY: the block is live.
        unsafe { heap.deallocate(first, layout(8, 8)) };
        heap.allocate(layout(16, 8)).unwrap();
        assert!(heap.allocate(layout(8, 8)).is_err());
    }

    #[test]
    fn grow_ignores_a_larger_alignment() {
        let heap = &Stalloc::<16, 8>::new();
        let blocks = [(); 2].map(|()| heap.allocate(layout(8, 8)).unwrap().cast());
        // SAFETY: each block is live, and the new layout is no smaller.
        let grown = blocks.map(|block| unsafe { heap.grow(block, layout(8, 8), layout(8, 16)) }.unwrap());
        assert!(grown.iter().any(|block| !block.addr().get().is_multiple_of(16)));
    }

    #[test]
    fn shrink_to_a_larger_alignment_overwrites_a_neighbour() {
        #[repr(align(16))]
        struct Aligned(Stalloc<64, 8>);
        let heap = &Aligned(Stalloc::new()).0;
        let [hole, _, neighbour] = [16, 8, 8].map(|align| heap.allocate(layout(8, align)).unwrap().cast::<u8>());
        let block = heap.allocate(layout(24, 8)).unwrap().cast::<u8>();
        // SAFETY: each block is live where it is used, and the new layout is smaller.
        unsafe {
            neighbour.write(1);
            block.write_bytes(2, 24);
            heap.deallocate(hole, layout(8, 16));
            heap.shrink(block, layout(24, 8), layout(8, 16)).unwrap();
            assert_eq!(neighbour.read(), 2);
        }
    }
}

mod static_alloc {
    use std::alloc::Layout;

    use allocator_api2::alloc::Allocator;

    type Bump = static_alloc::Bump<[u64; 64]>;

    #[test]
    #[should_panic = "layout.size() > 0"]
    fn panics_on_an_empty_layout() {
        _ = Bump::uninit().allocate(Layout::new::<()>());
    }

    #[test]
    fn shrinks_to_a_larger_alignment_and_returns_the_old_address() {
        let (bump, old) = (Bump::uninit(), Layout::new::<[u8; 32]>());
        bump.allocate(Layout::new::<u8>()).unwrap();
        let block = bump.allocate(old).unwrap();
        // SAFETY: the block is live, and the new layout is smaller.
        let shrunk = unsafe { bump.shrink(block.cast(), old, Layout::new::<u64>()) }.unwrap();
        assert!(!shrunk.cast::<u64>().is_aligned());
    }
}

mod vm_allocator {
    use vm_allocator::{AddressAllocator, AllocPolicy::FirstMatch, Error};

    #[test]
    fn cannot_free_a_range_that_starts_at_one() {
        let mut heap = AddressAllocator::new(0, 100).unwrap();
        let [_, second] = [(); 2].map(|()| heap.allocate(1, 1, FirstMatch).unwrap());
        assert_eq!(heap.free(&second), Err(Error::Underflow));
    }

    #[test]
    fn does_not_merge_across_a_gap_of_one() {
        let mut heap = AddressAllocator::new(0, 100).unwrap();
        let [first, second] = [(); 2].map(|()| heap.allocate(7, 8, FirstMatch).unwrap());
        heap.free(&second).unwrap();
        heap.free(&first).unwrap();
        assert!(heap.allocate(100, 1, FirstMatch).is_err());
    }
}

#[test]
#[ignore = "needs mimalloc 2.0.9, as in Debian 12's libmimalloc2.0"]
fn mimalloc_2_0_9_misaligns_a_block_as_large_as_its_alignment() {
    use std::ffi::{c_int, c_void};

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
