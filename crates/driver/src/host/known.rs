//! What has been found out about an allocator. Each fact takes a process to find, so it is kept.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeSet;

use super::bounds::Bounds;
use crate::code::map::CodeMap;
use crate::system::link::Failure;

#[derive(Default)]
pub(crate) struct Known {
    /// The bounds that were found for each heap size.
    pub(super) bounds: RefCell<Vec<(u64, Result<Bounds, Failure>)>>,
    pub(super) code: OnceCell<Result<CodeMap, String>>,
    /// The offsets in its code that jobs have reached. It is `None` while coverage is not being measured.
    pub(crate) reached: RefCell<Option<BTreeSet<u32>>>,
    /// Whether the allocator is a library that also works beside the C library's malloc.
    pub(crate) works_when_opened: Cell<bool>,
    /// Whether one of the allocator's threads blocks the signal of breakpoints.
    pub(super) blocks_traps: Cell<bool>,
}

impl Known {
    /// Runs `work`, and also returns the offsets that its jobs were the first to reach.
    pub(crate) fn newly_reached_by<T>(&self, work: impl FnOnce() -> T) -> (T, Vec<u32>) {
        let before = self.reached.borrow().clone().unwrap_or_default();
        let outcome = work();
        (outcome, self.reached.borrow().iter().flat_map(|after| after.difference(&before)).copied().collect())
    }
}
