//! A sound heap with one bug planted in it.

use std::alloc::{GlobalAlloc, Layout};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use heapquake_alloc::{Block, Corruption, Heap, Locked, Mutex, Region, SetupError, Tlsf, Usage};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Bug {
    None,
    IgnoresAlignment,
    ReallocDropsAlignment,
    StraysFromItsRegion,
    RepeatsAnAddress,
    OverlapsSlightly,
    FreeScribbles,
    ReallocCopiesTooLittle,
    FailedReallocScribbles,
    CallocSkipsZeroing,
    OverwritesAHeader,
    MiscountsBlocks,
    ForgetsToFree,
    Crashes,
    Panics,
    Hangs,
}

pub(crate) struct Broken {
    heap: Locked<Tlsf<'static>, Mutex>,
    bug: Bug,
    calls: AtomicUsize,
    last: AtomicPtr<u8>,
}

impl Broken {
    pub(crate) fn new(bug: Bug, size: usize) -> Result<Self, SetupError> {
        let heap = Locked::new(Tlsf::new(Region::anonymous(size)?)?);
        Ok(Self { heap, bug, calls: AtomicUsize::new(0), last: AtomicPtr::default() })
    }
}

// SAFETY: it is not, on purpose. The driver runs it in a child process.
unsafe impl GlobalAlloc for Broken {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let now = self.calls.fetch_add(1, Relaxed) == 500;
        // SAFETY: as above.
        unsafe {
            let block = match self.bug {
                Bug::IgnoresAlignment => self.heap.alloc(Layout::from_size_align_unchecked(layout.size(), 1)),
                Bug::StraysFromItsRegion if now => std::alloc::System.alloc(layout),
                Bug::RepeatsAnAddress if now => self.last.load(Relaxed),
                Bug::OverlapsSlightly if now => self.last.load(Relaxed).add(96),
                Bug::OverlapsSlightly => self.heap.alloc(Layout::from_size_align_unchecked(2 * layout.size(), 8)),
                Bug::Crashes if now => std::ptr::without_provenance::<*mut u8>(0x10).read_volatile(),
                Bug::Panics if now => panic!("out of cheese"),
                Bug::Hangs if now => loop {
                    std::thread::park();
                },
                _ => self.heap.alloc(layout),
            };
            if self.bug == Bug::OverwritesAHeader && now {
                *block.sub(8) ^= 2;
            }
            if !block.is_null() {
                self.last.store(block, Relaxed);
            }
            block
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe {
            let block = self.alloc(layout);
            // It clears its own links, so only recycled memory gives it away.
            let zeroed = if self.bug == Bug::CallocSkipsZeroing { layout.size().min(16) } else { layout.size() };
            block.write_bytes(0, if block.is_null() { 0 } else { zeroed });
            block
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let last = self.last.load(Relaxed);
        // SAFETY: as above.
        unsafe {
            match self.bug {
                Bug::FreeScribbles if last != block && layout.size() == 100 => *last.add(50) ^= 1,
                Bug::ForgetsToFree if self.calls.load(Relaxed) % 1000 == 999 => return,
                _ => {}
            }
            self.heap.dealloc(block, layout);
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: as above.
        unsafe {
            match self.bug {
                Bug::ReallocDropsAlignment => {
                    self.heap.realloc(block, Layout::from_size_align_unchecked(layout.size(), 1), new_size)
                }
                Bug::ReallocCopiesTooLittle => {
                    let moved = self.heap.alloc(Layout::from_size_align_unchecked(new_size, layout.align()));
                    moved.copy_from(block, layout.size().min(new_size) - 1);
                    self.heap.dealloc(block, layout);
                    moved
                }
                Bug::FailedReallocScribbles => {
                    *block ^= 1;
                    std::ptr::null_mut()
                }
                _ => self.heap.realloc(block, layout, new_size),
            }
        }
    }
}

impl Heap for Broken {
    fn span(&self) -> Range<usize> {
        self.heap.span()
    }

    fn walk(&self, visit: &mut dyn FnMut(Block)) {
        self.heap.walk(visit);
    }

    fn verify(&self) -> Result<(), Corruption> {
        self.heap.verify()
    }

    fn usage(&self) -> Usage {
        let mut usage = self.heap.usage();
        usage.blocks += usize::from(self.bug == Bug::MiscountsBlocks);
        usage
    }
}

/// A stack of equal blocks that is right in every way but one: nothing keeps two threads from
/// taking the same block. Its atomics only make that race well defined.
pub(crate) struct Unlocked {
    memory: Region<'static>,
    free: Vec<AtomicUsize>,
    top: AtomicUsize,
}

impl Unlocked {
    const BLOCK: usize = 128;
    const BLOCKS: usize = 4096;

    pub(crate) fn new() -> Self {
        let free = (0..Self::BLOCKS).map(|block| AtomicUsize::new(block * Self::BLOCK)).collect();
        Self {
            memory: Region::anonymous(Self::BLOCKS * Self::BLOCK).unwrap(),
            free,
            top: AtomicUsize::new(Self::BLOCKS),
        }
    }
}

// SAFETY: only with a lock around each call.
unsafe impl GlobalAlloc for Unlocked {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let top = self.top.load(Relaxed);
        if top == 0 || layout.size().max(layout.align()) > Self::BLOCK {
            return std::ptr::null_mut();
        }
        let offset = self.free[top - 1].load(Relaxed);
        self.top.store(top - 1, Relaxed);
        self.memory.start().as_ptr().wrapping_add(offset)
    }

    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        let top = self.top.load(Relaxed).min(Self::BLOCKS - 1);
        self.free[top].store(block.addr() - self.memory.span().start, Relaxed);
        self.top.store(top + 1, Relaxed);
    }
}
