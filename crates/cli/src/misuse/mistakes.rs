//! The mistakes themselves. Each is undefined behaviour on purpose, and gets a process of its own.

use std::ffi::c_void;
use std::hint::black_box;

pub(crate) struct Mistake {
    pub(crate) name: &'static str,
    /// Makes the mistake with blocks of the given size.
    commit: unsafe fn(usize),
}

// The compiler must not see these calls for what they are, or it would remove them.

fn malloc(size: usize) -> *mut u8 {
    // SAFETY: `malloc` has no preconditions.
    unsafe { black_box(libc::malloc as unsafe extern "C" fn(usize) -> *mut c_void)(size).cast() }
}

unsafe fn free(block: *mut u8) {
    // SAFETY: the caller accepts whatever follows.
    unsafe { black_box(libc::free as unsafe extern "C" fn(*mut c_void))(block.cast()) }
}

unsafe fn realloc(block: *mut u8, size: usize) -> *mut u8 {
    // SAFETY: the caller accepts whatever follows.
    unsafe {
        black_box(libc::realloc as unsafe extern "C" fn(*mut c_void, usize) -> *mut c_void)(block.cast(), size).cast()
    }
}

unsafe fn scribble(start: *mut u8, len: usize) {
    for offset in 0..len {
        // SAFETY: the caller accepts whatever follows.
        unsafe { start.wrapping_add(offset).write_volatile(b'A') };
    }
}

/// Writes `len` bytes from `offset` in the middle one of three blocks, and frees them all.
unsafe fn write_outside(size: usize, offset: isize, len: usize) {
    let blocks = [malloc(size), malloc(size), malloc(size)];
    // SAFETY: the caller accepts whatever follows.
    unsafe {
        scribble(blocks[1].wrapping_offset(offset), len);
        blocks.into_iter().for_each(|block| free(block));
    }
}

#[repr(align(64))]
struct NotOfTheHeap([u8; 256]);

#[rustfmt::skip]
#[expect(clippy::undocumented_unsafe_blocks, reason = "none of these is safe, which is what they are for")]
pub(crate) const MISTAKES: [Mistake; 12] = [
    Mistake { name: "double-free", commit: |size| unsafe {
        let block = malloc(size);
        free(block);
        free(block);
    } },
    Mistake { name: "double-free-later", commit: |size| unsafe {
        let blocks: [_; 20] = std::array::from_fn(|_| malloc(size));
        blocks.into_iter().for_each(|block| free(block));
        free(blocks[10]);
    } },
    Mistake { name: "double-free-by-thread", commit: |size| unsafe {
        let block = malloc(size);
        let address = block.expose_provenance();
        let (go, wait) = std::sync::mpsc::channel();
        let thread = std::thread::spawn(move || wait.recv().map(|()| free(std::ptr::with_exposed_provenance_mut(address))));
        free(block);
        _ = go.send(());
        _ = thread.join();
    } },
    Mistake { name: "realloc-after-free", commit: |size| unsafe {
        let block = malloc(size);
        free(block);
        free(realloc(block, 2 * size));
    } },
    Mistake { name: "free-of-stack", commit: |_| unsafe {
        let mut local = NotOfTheHeap([0; 256]);
        free(local.0[64..].as_mut_ptr());
    } },
    Mistake { name: "free-of-static", commit: |_| unsafe {
        static mut STATIC: NotOfTheHeap = NotOfTheHeap([0; 256]);
        free((&raw mut STATIC).cast::<u8>().add(64));
    } },
    Mistake { name: "free-of-interior", commit: |size| unsafe {
        let block = malloc(size);
        scribble(block, size);
        free(block.add(16));
    } },
    Mistake { name: "free-of-misaligned", commit: |size| unsafe { free(malloc(size).add(1)) } },
    Mistake { name: "overrun-by-1", commit: |size| unsafe { write_outside(size, size as isize, 1) } },
    Mistake { name: "overrun-by-32", commit: |size| unsafe { write_outside(size, size as isize, 32) } },
    Mistake { name: "underrun-by-8", commit: |size| unsafe { write_outside(size, -8, 8) } },
    Mistake { name: "write-after-free", commit: |size| unsafe {
        let blocks = [malloc(size), malloc(size), malloc(size)];
        free(blocks[0]);
        free(blocks[1]);
        scribble(blocks[1], 16);
    } },
];

impl Mistake {
    /// Makes the mistake, and then goes on allocating for a while, since some allocators notice late.
    ///
    /// # Safety
    /// The behaviour is always undefined, so the process must exist only for this call.
    pub(super) unsafe fn commit(&self, size: usize) {
        // SAFETY: the caller accepts whatever follows.
        unsafe {
            (self.commit)(size);
            for _ in 0..8 {
                let blocks: [_; 64] = std::array::from_fn(|_| malloc(size));
                blocks.into_iter().filter(|block| !block.is_null()).for_each(|block| scribble(block, 16));
                blocks.into_iter().for_each(|block| free(block));
            }
        }
    }
}
