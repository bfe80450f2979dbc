//! One locked bin for each class, which is set up on first use.

use std::ptr::{self, NonNull};
use std::sync::Mutex;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr};

use crate::classes::{Bin, CHUNK, CLASSES, SmallBlocks};
use crate::{os, window};

pub struct LazyBins<const SOUND: bool> {
    /// One mapping holds the first chunk of every class, which saves system calls at start-up.
    first_chunks: AtomicPtr<u8>,
    ready: [AtomicBool; CLASSES],
    bins: [Mutex<Bin>; CLASSES],
}

impl<const SOUND: bool> LazyBins<SOUND> {
    fn first_chunks(&self) -> Option<NonNull<u8>> {
        NonNull::new(self.first_chunks.load(Acquire)).or_else(|| {
            let mine = os::map(CLASSES * CHUNK, CHUNK)?;
            let Err(theirs) = self.first_chunks.compare_exchange(ptr::null_mut(), mine.as_ptr(), AcqRel, Acquire)
            else {
                return Some(mine);
            };
            // SAFETY: this thread's mapping was never published.
            unsafe { os::unmap(mine.as_ptr(), CLASSES * CHUNK) };
            NonNull::new(theirs)
        })
    }

    /// Gives a bin its first chunk. Without `SOUND`, this is double-checked locking that lacks the second check.
    #[cold]
    fn set_up(&self, class: usize) -> Option<()> {
        let chunks = self.first_chunks()?;
        window("set-up");
        let mut bin = self.bins[class].lock().ok()?;
        if !(SOUND && self.ready[class].load(Relaxed)) {
            // SAFETY: the chunk lies in the mapping and is this class's alone. With `SOUND` it is supplied once.
            unsafe { bin.supply(chunks.add(class * CHUNK), CHUNK) };
            self.ready[class].store(true, Release);
        }
        Some(())
    }
}

impl<const SOUND: bool> SmallBlocks for LazyBins<SOUND> {
    const EMPTY: Self = Self {
        first_chunks: AtomicPtr::new(ptr::null_mut()),
        ready: [const { AtomicBool::new(false) }; CLASSES],
        bins: [const { Mutex::new(Bin::EMPTY) }; CLASSES],
    };

    fn take(&self, class: usize) -> Option<NonNull<u8>> {
        if !self.ready[class].load(Acquire) {
            self.set_up(class)?;
        }
        self.bins[class].lock().ok()?.take_or_grow(class)
    }

    unsafe fn give(&self, block: NonNull<u8>, class: usize) {
        if let Ok(mut bin) = self.bins[class].lock() {
            // SAFETY: the caller gives up a block of this class.
            unsafe { bin.give(block) }
        }
    }
}
