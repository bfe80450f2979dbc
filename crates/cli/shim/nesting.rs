//! Whether a thread is inside a C++ operator that is being logged. What that operator calls is then not logged again.
//!
//! The mark is the value of a key, since thread-local storage of our own could make the loader allocate.

use core::ptr::{dangling, null};
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32};

use crate::c::{pthread_getspecific, pthread_key_create, pthread_setspecific};

static KEY: AtomicU32 = AtomicU32::new(0);
static HAS_KEY: AtomicBool = AtomicBool::new(false);

/// Has operators logged from now on. It runs before the program has a second thread.
pub(crate) fn log_operators() {
    // SAFETY: no other thread exists yet, so the key can be written in place.
    HAS_KEY.store(unsafe { pthread_key_create(KEY.as_ptr(), None) } == 0, Relaxed);
}

#[inline]
pub(crate) fn is_inside_an_operator() -> bool {
    // SAFETY: the key was created.
    HAS_KEY.load(Relaxed) && !unsafe { pthread_getspecific(KEY.load(Relaxed)) }.is_null()
}

/// Whether an operator that is called now is to be logged.
#[inline]
pub(crate) fn logs_this_operator() -> bool {
    HAS_KEY.load(Relaxed) && !is_inside_an_operator()
}

/// Runs an operator for which [`logs_this_operator`] holds. It must not throw, or the mark would stay.
#[inline]
pub(crate) fn inside_an_operator<T>(operator: impl FnOnce() -> T) -> T {
    // SAFETY: the key was created. Being among the first, it needs no allocation.
    let mark = |value| unsafe { pthread_setspecific(KEY.load(Relaxed), value) };
    mark(dangling());
    let outcome = operator();
    mark(null());
    outcome
}
