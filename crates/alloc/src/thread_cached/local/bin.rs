//! A thread's cache for one size class.

use core::cell::Cell;
use core::ptr::NonNull;

use crate::size_class::size_of_class;
use crate::thread_cached::misuse;
use crate::thread_cached::segment::CLASSES;

/// A bin holds about 256 KiB.
pub(super) const fn capacity(class: usize) -> usize {
    let blocks = (256 << 10) / size_of_class(class);
    if blocks < 1024 { blocks } else { 1024 }
}

/// Each bin has one more slot below its bottom, which stays null.
pub(super) const SLOTS: usize = {
    let mut slots = 0;
    let mut class = 0;
    while class < CLASSES {
        slots += 1 + capacity(class);
        class += 1;
    }
    slots
};

pub(super) type Slot = Cell<*mut u8>;

/// A stack in the heap's `slots`. A bin with no slots is both empty and full.
pub(super) struct Bin {
    pub(super) top: Cell<*const Slot>,
    pub(super) bottom: *const Slot,
    pub(super) end: *const Slot,
    /// A copy of the class's `Shape::divisor`, which saves `free` a look at another table.
    pub(super) divisor: u64,
}

impl Bin {
    /// The bin's blocks, from the oldest to the newest.
    #[inline]
    pub(super) fn blocks(&self) -> &[Slot] {
        // SAFETY: the slots from `bottom` to `top` hold blocks.
        unsafe { core::slice::from_raw_parts(self.bottom, self.top.get().offset_from_unsigned(self.bottom)) }
    }

    /// How many blocks move between the bin and the pages at a time, which bounds the latency of a call.
    #[inline]
    pub(super) fn batch(&self) -> usize {
        const MOST: usize = 64;
        MOST.min((self.end.addr() - self.bottom.addr()) / size_of::<Slot>() / 4)
    }

    #[inline]
    pub(super) fn pop(&self) -> Option<NonNull<u8>> {
        let top = self.top.get();
        // SAFETY: the slots from `bottom` to `top` hold blocks.
        (top != self.bottom).then(|| unsafe {
            self.top.set(top.sub(1));
            NonNull::new_unchecked((*top.sub(1)).get())
        })
    }

    #[inline]
    pub(super) fn push(&self, block: NonNull<u8>) -> bool {
        let top = self.top.get();
        // SAFETY: there is a slot below `top`, and one at it unless it is the end.
        unsafe {
            if (*top.sub(1)).get() == block.as_ptr() {
                misuse::double_free();
            } else if top == self.end {
                return false;
            }
            (*top).set(block.as_ptr());
            self.top.set(top.add(1));
        }
        true
    }
}
