//! A stack that threads share, linked through the first word of each item. Three of the races are here.

use std::ptr::{self, NonNull};
use std::sync::Mutex;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::window;

/// A stack is emptied either by `pop` or by `take_all`, and never by both.
pub struct Stack {
    top: AtomicPtr<u8>,
    popping: Mutex<()>,
}

impl Stack {
    pub const fn new() -> Self {
        Self { top: AtomicPtr::new(ptr::null_mut()), popping: Mutex::new(()) }
    }

    /// Adds an item.
    ///
    /// # Safety
    ///
    /// The caller must own the item and give it up. It must begin with an aligned word that stays mapped for ever.
    pub unsafe fn push(&self, item: NonNull<u8>) {
        // SAFETY: the caller hands over the first word.
        let link = unsafe { item.cast::<AtomicPtr<u8>>().as_ref() };
        let mut top = self.top.load(Relaxed);
        loop {
            link.store(top, Relaxed);
            match self.top.compare_exchange_weak(top, item.as_ptr(), Release, Relaxed) {
                Ok(_) => return,
                Err(newer) => top = newer,
            }
        }
    }

    /// Removes the top item. Without `SOUND`, other threads can pop that item and the next and push the first again
    /// during the window. The exchange then succeeds, and puts an item that is in use on top.
    pub fn pop<const SOUND: bool>(&self) -> Option<NonNull<u8>> {
        // While only one thread pops, no item can leave the stack and come back.
        let _alone = SOUND.then(|| self.popping.lock());
        loop {
            let top = NonNull::new(self.top.load(Acquire))?;
            // SAFETY: items stay mapped, and with `SOUND` this one is still on the stack.
            let next = unsafe { top.cast::<AtomicPtr<u8>>().as_ref() }.load(Relaxed);
            window("pop");
            if self.top.compare_exchange(top.as_ptr(), next, Acquire, Relaxed).is_ok() {
                return Some(top);
            }
        }
    }

    /// Removes all items and returns the first, or null. Without `SOUND`, a push during the window is lost.
    pub fn take_all<const SOUND: bool>(&self) -> *mut u8 {
        let top = self.top.load(Acquire);
        if top.is_null() {
            return top;
        }
        window("take-all");
        if SOUND {
            return self.top.swap(ptr::null_mut(), Acquire);
        }
        self.top.store(ptr::null_mut(), Relaxed);
        top
    }
}
