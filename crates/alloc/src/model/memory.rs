//! Shows plain memory to loom, which sees only its own cells. A cell stands for each address that
//! is used, so two accesses with no ordering between them fail the model unless both are reads.

use core::any::Any;
use core::cell::RefCell;
use core::mem::ManuallyDrop;
use core::ops::Range;
use core::panic::AssertUnwindSafe;
use std::boxed::Box;
use std::collections::BTreeMap;
use std::panic::{catch_unwind, resume_unwind};

use loom::cell::UnsafeCell;

#[derive(Default)]
struct Execution {
    /// loom counts the making of a cell as a write, so the first access to an address is one.
    cells: BTreeMap<usize, UnsafeCell<()>>,
    /// loom's panic at the first race. The panic is kept until the execution ends, because the access may be in
    /// an `extern "C"` function, which cannot unwind.
    race: Option<Box<dyn Any + Send>>,
}

std::thread_local! {
    /// All of a model's threads run on one thread of the system, so they share this. The value has no
    /// destructor, because an exiting thread gives up its heap after the destructors have run.
    static EXECUTION: ManuallyDrop<RefCell<Option<Execution>>> = const { ManuallyDrop::new(RefCell::new(None)) };
}

fn with_execution<R>(work: impl FnOnce(&mut Option<Execution>) -> R) -> R {
    EXECUTION.with(|execution| work(&mut execution.borrow_mut()))
}

/// Runs one execution of a model, and panics if it had a race.
pub(super) fn watch(model: impl FnOnce()) {
    with_execution(|execution| *execution = Some(Execution::default()));
    model();
    if let Some(race) = with_execution(Option::take).and_then(|execution| execution.race) {
        resume_unwind(race);
    }
}

/// Ends the watch when it is dropped, since a panic in a loom thread never returns to `watch`.
pub(super) struct StopWatching;

impl Drop for StopWatching {
    fn drop(&mut self) {
        with_execution(Option::take);
    }
}

fn note(address: usize, access: impl FnOnce(&UnsafeCell<()>)) {
    with_execution(|execution| {
        if let Some(Execution { cells, race: race @ None }) = execution {
            let cell = cells.entry(address).or_insert_with(|| UnsafeCell::new(()));
            *race = catch_unwind(AssertUnwindSafe(|| access(cell))).err();
        }
    });
}

pub(crate) fn note_read(address: usize) {
    note(address, |cell| cell.with(|_| ()));
}

pub(crate) fn note_write(address: usize) {
    note(address, |cell| cell.with_mut(|_| ()));
}

/// Drops the past of addresses that the system has mapped anew.
pub(crate) fn forget(addresses: Range<usize>) {
    with_execution(|execution| {
        if let Some(execution) = execution {
            execution.cells.retain(|address, _| !addresses.contains(address));
        }
    });
}

/// The standard cell, with the same layout, whose accesses are noted.
#[repr(transparent)]
pub(crate) struct Cell<T: Copy>(core::cell::Cell<T>);

impl<T: Copy> Cell<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(core::cell::Cell::new(value))
    }

    pub(crate) fn get(&self) -> T {
        note_read(self.0.as_ptr().addr());
        self.0.get()
    }

    pub(crate) fn replace(&self, value: T) -> T {
        note_write(self.0.as_ptr().addr());
        self.0.replace(value)
    }

    pub(crate) fn set(&self, value: T) {
        self.replace(value);
    }

    pub(crate) fn take(&self) -> T
    where
        T: Default,
    {
        self.replace(T::default())
    }

    pub(crate) fn update(&self, change: impl FnOnce(T) -> T) {
        self.set(change(self.get()));
    }
}

/// A count that stands for the data which a protocol guards.
pub(crate) struct Watched(UnsafeCell<usize>);

// SAFETY: loom runs one thread at a time, and panics before an unordered access.
unsafe impl Sync for Watched {}

impl Watched {
    pub(crate) fn new() -> Self {
        Self(UnsafeCell::new(0))
    }

    /// Counts a write, and returns the count.
    pub(crate) fn touch(&self) -> usize {
        // SAFETY: as for `Sync`.
        self.0.with_mut(|count| unsafe {
            *count += 1;
            *count
        })
    }

    pub(crate) fn read(&self) -> usize {
        // SAFETY: as for `Sync`.
        self.0.with(|count| unsafe { *count })
    }
}
