//! How much an allocator can give.

use rustix::process::{Resource, getrlimit};

use crate::engine::passes::{Capacity, PLENTY_OF_BLOCKS};

/// What a new heap can give.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    /// The largest single request.
    pub(crate) largest: u64,
    /// `None` if only the system bounds it.
    pub(crate) total: Option<u64>,
    /// Whether the heap is the program's global allocator. The bounds are then a share that leaves room for the driver.
    pub(crate) holds_the_driver: bool,
    /// Whether the heap must serve `largest` again once every block is freed.
    pub(super) owes_capacity: bool,
}

impl Bounds {
    pub(crate) const NONE: Self = Self { largest: u64::MAX, total: None, holds_the_driver: false, owes_capacity: true };

    /// `None` if there is none to judge.
    pub(crate) fn capacity(self) -> Option<Capacity> {
        let times = (self.total? / self.largest.max(1)).min(PLENTY_OF_BLOCKS as u64);
        self.owes_capacity.then_some(Capacity { largest: self.largest, times })
    }
}

/// Under such a limit any allocator runs out, at a point that the driver's own memory moves.
pub(crate) fn is_address_space_limited() -> bool {
    [Resource::As, Resource::Data].into_iter().any(|resource| getrlimit(resource).current.is_some())
}
