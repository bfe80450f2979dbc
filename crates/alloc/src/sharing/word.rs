//! The atomic word that every protocol is written over, so that loom can run the shipped code.

use core::sync::atomic::{AtomicUsize, Ordering};

pub(crate) trait Word: Send + Sync {
    fn new(value: usize) -> Self;
    fn load(&self, order: Ordering) -> usize;
    fn store(&self, value: usize, order: Ordering);
    #[cfg(feature = "std")]
    fn swap(&self, value: usize, order: Ordering) -> usize;
    /// A strong exchange, relaxed when it fails.
    fn compare_exchange(&self, current: usize, new: usize, order: Ordering) -> Result<usize, usize>;
    /// Waits a little, and longer the more `rounds` have passed.
    fn pause(rounds: u32);
}

macro_rules! forward_word {
    ($atomic:ty, $order:expr, $pause:expr) => {
        #[inline]
        fn new(value: usize) -> Self {
            <$atomic>::new(value).into()
        }

        #[inline]
        fn load(&self, order: Ordering) -> usize {
            <$atomic>::load(self, $order(order))
        }

        #[inline]
        fn store(&self, value: usize, order: Ordering) {
            <$atomic>::store(self, value, $order(order));
        }

        #[cfg(feature = "std")]
        #[inline]
        fn swap(&self, value: usize, order: Ordering) -> usize {
            <$atomic>::swap(self, value, $order(order))
        }

        #[inline]
        fn compare_exchange(&self, current: usize, new: usize, order: Ordering) -> Result<usize, usize> {
            <$atomic>::compare_exchange(self, current, new, $order(order), Ordering::Relaxed)
        }

        fn pause(rounds: u32) {
            $pause(rounds);
        }
    };
}

impl Word for AtomicUsize {
    forward_word!(AtomicUsize, core::convert::identity, back_off);
}

/// Spins for twice as long each round, then yields: the holder may be waiting for this core.
fn back_off(rounds: u32) {
    const SPINNING_ROUNDS: u32 = 7;
    #[cfg(feature = "std")]
    if rounds >= SPINNING_ROUNDS {
        return std::thread::yield_now();
    }
    for _ in 0..1u32 << rounds.min(SPINNING_ROUNDS) {
        core::hint::spin_loop();
    }
}

/// The words that models pass in, and the way to run a model.
#[cfg(test)]
pub(crate) mod model {
    use loom::sync::atomic::AtomicUsize;

    use super::{Ordering, Word};

    /// loom's atomic. The weak one turns every ordering into `Relaxed`, and loom must object.
    pub(crate) struct Modelled<const WEAK: bool>(AtomicUsize);
    pub(crate) type Faithful = Modelled<false>;
    pub(crate) type Weakened = Modelled<true>;

    impl<const WEAK: bool> From<AtomicUsize> for Modelled<WEAK> {
        fn from(atomic: AtomicUsize) -> Self {
            Self(atomic)
        }
    }

    impl<const WEAK: bool> core::ops::Deref for Modelled<WEAK> {
        type Target = AtomicUsize;

        fn deref(&self) -> &AtomicUsize {
            &self.0
        }
    }

    impl<const WEAK: bool> Word for Modelled<WEAK> {
        forward_word!(AtomicUsize, |order| if WEAK { Ordering::Relaxed } else { order }, |_| loom::thread::yield_now());
    }

    /// Plain data that loom watches: two touches with no ordering between them fail the model.
    pub(crate) struct Watched(loom::cell::UnsafeCell<usize>);

    // SAFETY: loom runs one thread at a time, and panics before an unordered access.
    unsafe impl Sync for Watched {}

    impl Watched {
        pub(crate) fn new() -> Self {
            Self(loom::cell::UnsafeCell::new(0))
        }

        /// Counts a touch, and returns the count.
        pub(crate) fn touch(&self) -> usize {
            // SAFETY: as for `Sync`.
            self.0.with_mut(|count| unsafe {
                *count += 1;
                *count
            })
        }
    }

    /// Explores every schedule with up to three preemptions.
    pub(crate) fn explore(model: fn()) {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = Some(3);
        // loom passes silently at these caps, and reads them from the environment.
        (builder.max_duration, builder.max_permutations) = (None, None);
        builder.check(move || spawn(model).join().unwrap());
    }

    /// loom's default stack is too small for a heap, or for printing a backtrace.
    pub(crate) fn spawn(work: impl FnOnce() + Send + 'static) -> loom::thread::JoinHandle<()> {
        loom::thread::Builder::new().stack_size(1 << 16).spawn(work).unwrap()
    }

    /// Declares a model and its weakened twin.
    macro_rules! twins {
        ($model:ident) => {
            mod $model {
                use $crate::sharing::word::model::{Faithful, Weakened, explore};

                #[test]
                fn loom_accepts_it() {
                    explore(super::$model::<Faithful>);
                }

                #[test]
                #[should_panic(expected = "Causality violation")]
                fn loom_rejects_its_weakened_twin() {
                    explore(super::$model::<Weakened>);
                }
            }
        };
    }
    pub(crate) use twins;
}
