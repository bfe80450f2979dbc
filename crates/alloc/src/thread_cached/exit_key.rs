//! The thread-specific key whose destructor tells the heap that a thread has exited.
//!
//! The key is deleted when this code is unloaded. That also happens when the process exits, while
//! other threads run on and may be setting the key. Its number could then go to another library, so
//! a key that is in use is not deleted.

use core::ffi::c_void;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sharing::word::Word;

/// What one thread adds to the word while it uses the key. No C library has this many keys.
const USER: usize = 1 << (usize::BITS / 2);

/// The C library's keys.
pub(super) trait Keys {
    fn create(&self) -> Option<usize>;

    /// # Safety
    /// `key` exists throughout the call.
    unsafe fn set(&self, key: usize, value: *const c_void);

    /// # Safety
    /// `key` exists, and is not used again.
    unsafe fn delete(&self, key: usize);
}

pub(super) struct ExitKey<W, K> {
    /// The low half is the key plus one, or 0 while there is none. The high half counts its users.
    state: W,
    keys: K,
}

impl<K> ExitKey<AtomicUsize, K> {
    pub(super) const fn absent(keys: K) -> Self {
        Self { state: AtomicUsize::new(0), keys }
    }
}

#[cfg(test)]
impl<W: Word, K> ExitKey<W, K> {
    pub(super) fn new(keys: K) -> Self {
        Self { state: W::new(0), keys }
    }
}

fn key_of(state: usize) -> Option<usize> {
    (state % USER).checked_sub(1)
}

impl<W: Word, K: Keys> ExitKey<W, K> {
    /// # Safety
    /// Only the `create_once` of `set` calls this.
    pub(super) unsafe fn create(&self) {
        if let Some(key) = self.keys.create() {
            self.state.store(key + 1, Release);
        }
    }

    /// Has the destructor called with `value` when this thread exits, if there is a key.
    ///
    /// # Safety
    /// One call of `create` happens before any thread's `create_once` returns, and there is no other.
    pub(super) unsafe fn set(&self, value: *const c_void, create_once: impl FnOnce()) {
        create_once();
        // `create_once` has ordered the key's creation before this, so there is nothing to acquire.
        let state = self.state.fetch_add(USER, Relaxed);
        if let Some(key) = key_of(state) {
            // SAFETY: the key is not deleted while it has a user.
            unsafe { self.keys.set(key, value) };
        }
        self.state.fetch_add(USER.wrapping_neg(), Release);
    }

    /// Deletes the key, unless a thread is using it. Only the exit of the process can meet a user,
    /// and the destructor's code then stays mapped.
    pub(super) fn delete(&self) {
        let unused = self.state.load(Relaxed) % USER;
        if let Some(key) = key_of(unused)
            && self.state.compare_exchange(unused, 0, Acquire, Relaxed).is_ok()
        {
            // SAFETY: the exchange acquired the creation and every use, and hid the key from later users.
            unsafe { self.keys.delete(key) };
        }
    }

    /// Forgets the users, which are threads that a forked child does not have.
    ///
    /// # Safety
    /// This is the only thread, and it is not inside `set`.
    pub(super) unsafe fn forget_users(&self) {
        self.state.store(self.state.load(Relaxed) % USER, Relaxed);
    }
}
