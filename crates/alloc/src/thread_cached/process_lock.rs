//! The heap's two locks. Their waiters sleep, and a forked child finds them free.
//!
//! Neither is held across `fork`. That would deadlock beside any thread which allocates while it has a
//! lock that `fork` takes later, as the C library's streams and other libraries' fork handlers do.

use core::cell::UnsafeCell;
use core::ptr::NonNull;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::pool::PoolLock;
use crate::os;

/// Data that reads as zero in a forked child. Its size and alignment are those of the largest pages in use, so
/// it shares no page with other data.
#[cfg_attr(target_arch = "x86_64", repr(C, align(4096)))]
#[cfg_attr(not(target_arch = "x86_64"), repr(C, align(65536)))]
struct WipedPage {
    /// Zeroes are an unlocked mutex.
    mutexes: [UnsafeCell<libc::pthread_mutex_t>; 2],
    /// This reads as false in a child whose page the kernel has wiped.
    has_forked: AtomicBool,
}

// SAFETY: the mutexes are used only through the C library, or by the one thread of a forked child.
unsafe impl Sync for WipedPage {}

static PAGE: WipedPage = WipedPage {
    mutexes: [const { UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER) }; 2],
    has_forked: AtomicBool::new(false),
};

/// Has the kernel free the locks in a child, which is in time for the very first fork handler.
pub(super) fn prepare_for_forks() {
    static IS_PREPARED: AtomicBool = AtomicBool::new(false);
    if !IS_PREPARED.load(Relaxed) {
        os::wipe_on_fork(NonNull::from(&PAGE).cast(), size_of::<WipedPage>());
        IS_PREPARED.store(true, Relaxed);
    }
}

pub(super) fn before_fork() {
    PAGE.has_forked.store(true, Relaxed);
}

/// # Safety
/// The caller is a fork handler in the child, and `before_fork` was called in the parent.
pub(super) unsafe fn free_locks_unless_wiped() {
    if PAGE.has_forked.load(Relaxed) {
        for mutex in &PAGE.mutexes {
            // SAFETY: this is the only thread, and it forked outside the heap.
            unsafe { mutex.get().write(libc::PTHREAD_MUTEX_INITIALIZER) };
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum ProcessLock {
    Lists,
    Helpers,
}

impl ProcessLock {
    fn mutex(self) -> *mut libc::pthread_mutex_t {
        PAGE.mutexes[self as usize].get()
    }

    /// # Safety
    /// This thread has just taken the lock.
    unsafe fn run_and_unlock<R>(self, work: impl FnOnce() -> R) -> R {
        let outcome = work();
        // SAFETY: the caller's promise.
        unsafe { libc::pthread_mutex_unlock(self.mutex()) };
        outcome
    }
}

// SAFETY: the mutex is held throughout.
unsafe impl PoolLock for ProcessLock {
    fn with<R>(&self, work: impl FnOnce() -> R) -> R {
        // SAFETY: the mutex is valid, and a plain one cannot fail to lock.
        unsafe {
            libc::pthread_mutex_lock(self.mutex());
            self.run_and_unlock(work)
        }
    }

    fn try_with<R>(&self, work: impl FnOnce() -> R) -> Option<R> {
        // SAFETY: the mutex is valid, and is ours if the call succeeds.
        unsafe { (libc::pthread_mutex_trylock(self.mutex()) == 0).then(|| self.run_and_unlock(work)) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_a_second_thread_out() {
        crate::model::exclusion::assert_excludes(|work| ProcessLock::Helpers.with(work));
    }
}
