//! The atomic word that every protocol is written over, so that loom can run the shipped code.

use core::sync::atomic::{AtomicUsize, Ordering};

use crossbeam_utils::Backoff;

pub(crate) trait Word<T = usize>: Send + Sync {
    fn new(value: T) -> Self;
    fn load(&self, order: Ordering) -> T;
    fn store(&self, value: T, order: Ordering);
    #[cfg(feature = "std")]
    fn swap(&self, value: T, order: Ordering) -> T;
    #[cfg(feature = "std")]
    fn fetch_add(&self, value: T, order: Ordering) -> T;
    fn compare_exchange(&self, current: T, new: T, success: Ordering, failure: Ordering) -> Result<T, T>;
    /// Waits a little, and longer each time that it gets the same `backoff`.
    fn pause(backoff: &Backoff);
}

/// Passes each call on to the atomic's own method. The real atomics and loom's share this text.
macro_rules! forward_word {
    ($value:ty, $pause:expr) => {
        #[inline]
        fn new(value: $value) -> Self {
            Self::new(value)
        }

        #[inline]
        fn load(&self, order: Ordering) -> $value {
            Self::load(self, order)
        }

        #[inline]
        fn store(&self, value: $value, order: Ordering) {
            Self::store(self, value, order);
        }

        #[cfg(feature = "std")]
        #[inline]
        fn swap(&self, value: $value, order: Ordering) -> $value {
            Self::swap(self, value, order)
        }

        #[cfg(feature = "std")]
        #[inline]
        fn fetch_add(&self, value: $value, order: Ordering) -> $value {
            Self::fetch_add(self, value, order)
        }

        #[inline]
        fn compare_exchange(
            &self,
            current: $value,
            new: $value,
            success: Ordering,
            failure: Ordering,
        ) -> Result<$value, $value> {
            Self::compare_exchange(self, current, new, success, failure)
        }

        fn pause(backoff: &crossbeam_utils::Backoff) {
            $pause(backoff);
        }
    };
}
#[cfg(all(test, feature = "std"))]
pub(crate) use forward_word;

impl Word for AtomicUsize {
    forward_word!(usize, back_off);
}

#[cfg(feature = "std")]
impl Word<u64> for core::sync::atomic::AtomicU64 {
    forward_word!(u64, back_off);
}

#[cfg(feature = "std")]
impl Word<u32> for core::sync::atomic::AtomicU32 {
    forward_word!(u32, back_off);
}

/// Spins for twice as long each time. With `std` it then yields, since the holder may be waiting for this core.
fn back_off(backoff: &Backoff) {
    if cfg!(feature = "std") { backoff.snooze() } else { backoff.spin() }
}
