//! A thread's cache for one size class.

use core::cell::Cell;
use core::ptr::NonNull;

use crate::size_class::size_of_class;
use crate::thread_cached::segment::CLASSES;

/// A bin holds about 64 KiB.
pub(super) const fn capacity(class: usize) -> usize {
    match (64 << 10) / size_of_class(class) {
        ..4 => 4,
        blocks @ 4..512 => blocks,
        _ => 512,
    }
}

pub(super) const SLOTS: usize = {
    let (mut slots, mut class) = (0, 0);
    while class < CLASSES {
        (slots, class) = (slots + capacity(class), class + 1);
    }
    slots
};

pub(super) type Slot = Cell<*mut u8>;

/// A stack in the heap's `slots`. One with no slots is both empty and full.
pub(super) struct Bin {
    pub(super) top: Cell<*const Slot>,
    pub(super) bottom: *const Slot,
    pub(super) end: *const Slot,
    pub(super) top_when_tended: Cell<*const Slot>,
}

impl Bin {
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
        if top != self.end {
            // SAFETY: there is a slot at `top`.
            unsafe {
                (*top).set(block.as_ptr());
                self.top.set(top.add(1));
            }
        }
        top != self.end
    }
}
