//! One stack of free blocks for each class, which all threads share.

use std::ptr::NonNull;
use std::sync::Mutex;

use crate::classes::{Bin, CLASSES, SmallBlocks};
use crate::stack::Stack;

pub struct SharedLists<const SOUND: bool> {
    free: [Stack; CLASSES],
    /// These bins only cut new blocks.
    fresh: [Mutex<Bin>; CLASSES],
}

impl<const SOUND: bool> SmallBlocks for SharedLists<SOUND> {
    const EMPTY: Self =
        Self { free: [const { Stack::new() }; CLASSES], fresh: [const { Mutex::new(Bin::EMPTY) }; CLASSES] };

    fn take(&self, class: usize) -> Option<NonNull<u8>> {
        self.free[class].pop::<SOUND>().or_else(|| self.fresh[class].lock().ok()?.take_or_grow(class))
    }

    unsafe fn give(&self, block: NonNull<u8>, class: usize) {
        // SAFETY: the caller gives the block up, and chunks are never unmapped.
        unsafe { self.free[class].push(block) }
    }
}
