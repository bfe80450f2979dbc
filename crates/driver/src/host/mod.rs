//! How a subject comes to life in a process. It knows nothing of what is then played on it.

use std::cell::RefCell;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::allocator::reach::Bounds;
use crate::allocator::{Allocator, Extent};
use crate::engine::Factory;
use crate::plan::Plan;
use crate::settings::Settings;
use crate::system::link::{Failure, Link};

/// An allocator's bounds at each heap size. Finding them takes a process or more.
#[derive(Default)]
pub(crate) struct KnownBounds(RefCell<Vec<(u64, FoundBounds)>>);

type FoundBounds = Result<Option<Bounds>, Failure>;

#[derive(Clone, Copy)]
pub(crate) struct Host<'h, 'a> {
    pub(crate) allocator: &'h Allocator<'a>,
    pub(crate) settings: &'h Settings,
    pub(crate) known: &'h KnownBounds,
}

impl Host<'_, '_> {
    /// Runs `job` in a process of its own. `plan` names the operation in a crash or a hang.
    pub(crate) fn run<T: Serialize + DeserializeOwned>(
        &self,
        plan: &Plan,
        job: impl Fn(&Link, &dyn Factory) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        self.allocator
            .isolation(self.settings.isolation())
            .run(crate::system::crash_report::Played::Plan(plan), |link| job(link, &*self.allocator.factory))
    }

    /// `None` if the allocator has no bound.
    pub(crate) fn bounds(&self, heap_size: u64) -> Result<Option<Bounds>, Failure> {
        let key = if self.allocator.extent == Extent::HeapSize { heap_size } else { 0 };
        if let Some((_, known)) = self.known.0.borrow().iter().find(|&&(size, _)| size == key) {
            return known.clone();
        }
        let found = self.allocator.bounds(heap_size, &self.allocator.isolation(self.settings.isolation()));
        self.known.0.borrow_mut().push((key, found.clone()));
        found
    }
}
