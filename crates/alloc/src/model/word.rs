//! The atomic words that models pass to the shipped code.

use core::sync::atomic::Ordering::{self, Relaxed};

use crossbeam_utils::Backoff;
use loom::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use crate::sharing::word::{Word, forward_word};

impl Word for AtomicUsize {
    forward_word!(usize, |_| loom::thread::yield_now());
}

impl Word<u64> for AtomicU64 {
    forward_word!(u64, |_| loom::thread::yield_now());
}

impl Word<u32> for AtomicU32 {
    forward_word!(u32, |_| loom::thread::yield_now());
}

/// A number for which loom has an atomic.
pub(crate) trait Modelled: Sized {
    type Atomic: Word<Self>;
}

impl Modelled for usize {
    type Atomic = AtomicUsize;
}

impl Modelled for u64 {
    type Atomic = AtomicU64;
}

/// loom's atomic. The weak one turns every ordering into `Relaxed`, and loom must object.
pub(crate) struct ModelWord<T: Modelled, const WEAK: bool>(T::Atomic);
pub(crate) type Faithful<T> = ModelWord<T, false>;
pub(crate) type Weakened<T> = ModelWord<T, true>;

impl<T: Modelled, const WEAK: bool> ModelWord<T, WEAK> {
    fn given(order: Ordering) -> Ordering {
        if WEAK { Relaxed } else { order }
    }
}

impl<T: Modelled, const WEAK: bool> Word<T> for ModelWord<T, WEAK> {
    fn new(value: T) -> Self {
        Self(T::Atomic::new(value))
    }

    fn load(&self, order: Ordering) -> T {
        self.0.load(Self::given(order))
    }

    fn store(&self, value: T, order: Ordering) {
        self.0.store(value, Self::given(order));
    }

    fn swap(&self, value: T, order: Ordering) -> T {
        self.0.swap(value, Self::given(order))
    }

    fn fetch_add(&self, value: T, order: Ordering) -> T {
        self.0.fetch_add(value, Self::given(order))
    }

    fn compare_exchange(&self, current: T, new: T, success: Ordering, failure: Ordering) -> Result<T, T> {
        self.0.compare_exchange(current, new, Self::given(success), Self::given(failure))
    }

    fn pause(backoff: &Backoff) {
        T::Atomic::pause(backoff);
    }
}
