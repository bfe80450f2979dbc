//! What the loom models share. docs/loom.md lists the models themselves.

pub(crate) mod exclusion;
pub(crate) mod memory;
pub(crate) mod word;

use loom::thread::JoinHandle;

/// Explores every schedule with up to `preemptions` preemptions.
pub(crate) fn explore(preemptions: usize, model: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    // loom passes silently at these caps, and reads them from the environment.
    builder.max_duration = None;
    builder.max_permutations = None;
    let _stop = memory::StopWatching;
    builder.check(move || memory::watch(|| spawn(model).join().unwrap()));
}

/// loom's default stack is too small for a heap, or for printing a backtrace.
pub(crate) fn spawn(work: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    loom::thread::Builder::new().stack_size(1 << 16).spawn(work).unwrap()
}

/// Declares a model and its weakened twin. `objection` is what loom must say of the twin.
macro_rules! twins {
    ($model:ident) => {
        twins!($model, preemptions = 3);
    };
    ($model:ident, preemptions = $preemptions:literal) => {
        twins!($model, preemptions = $preemptions, objection = "Causality violation");
    };
    ($model:ident, preemptions = $preemptions:literal, objection = $objection:literal) => {
        mod $model {
            use $crate::model::explore;
            use $crate::model::word::{Faithful, Weakened};

            #[test]
            fn loom_accepts_it() {
                explore($preemptions, super::$model::<Faithful<_>>);
            }

            #[test]
            #[should_panic(expected = $objection)]
            fn loom_rejects_its_weakened_twin() {
                explore($preemptions, super::$model::<Weakened<_>>);
            }
        }
    };
}
pub(crate) use twins;
