//! Finding out how much an allocator can give, and whether it reuses memory.

use std::time::Duration;

use super::bounds::{Bounds, is_address_space_limited};
use super::runner::Host;
use super::task::Ask;
use crate::allocator::Extent;
use crate::engine::passes::{Answer, PLENTY, PLENTY_OF_BLOCKS, Question, bisect};
use crate::event::{Action, Event};
use crate::fault::Fault;
use crate::plan::Plan;
use crate::system::link::Failure;

impl Host<'_, '_> {
    /// The bounds of a new heap of that size. Finding them takes a process or more, so they are kept.
    pub(crate) fn bounds(&self, heap_size: u64) -> Result<Bounds, Failure> {
        let key = if self.allocator.extent == Extent::HeapSize { heap_size } else { 0 };
        if let Some((_, known)) = self.known.bounds.borrow().iter().find(|&&(size, _)| size == key) {
            return known.clone();
        }
        let found = self.find_bounds(heap_size);
        self.known.bounds.borrow_mut().push((key, found.clone()));
        found
    }

    /// Takes the allocator to have no bound, where asking for one ends in a fault.
    pub(crate) fn assume_no_bounds(&self) {
        for (_, known) in
            self.known.bounds.borrow_mut().iter_mut().filter(|(_, known)| matches!(known, Err(Failure::Fault(_))))
        {
            *known = Ok(Bounds { largest: 1 << 20, ..Bounds::NONE });
        }
    }

    /// Whether the allocator gives out no freed block again, as an arena does not.
    pub(crate) fn never_reuses(&self) -> bool {
        self.ask(Question::Reuse, self.settings.usual_heap_size()).is_ok_and(|answer| answer.bytes.is_none())
    }

    /// Whether an instance gives its memory back when it is dropped. A sanitizer's quarantine would hide that.
    pub(crate) fn frees_when_dropped(&self) -> bool {
        let is_freed =
            || self.ask(Question::LeftByDrops, self.settings.usual_heap_size()).is_ok_and(|left| left.bytes.is_some());
        crate::code::sanitizer::is_present() || is_freed()
    }

    fn ask(&self, question: Question, heap_size: u64) -> Result<Answer, Failure> {
        self.run(Ask { question }, Plan::default(), heap_size, Duration::ZERO).map_err(|failure| {
            match (failure, question) {
                (Failure::Fault(fault), Question::Serves(size) | Question::Total(size)) => {
                    let message = format!("a new heap, asked for blocks of {size} bytes: {}", fault.message);
                    let blocks = if matches!(question, Question::Total(_)) {
                        (PLENTY / size).min(PLENTY_OF_BLOCKS as u64)
                    } else {
                        1
                    };
                    let request = |name| Event { thread: 0, name, action: Action::malloc(size) };
                    Failure::Fault(Fault { message, ..fault }.shown_by((0..blocks as u32).map(request).collect()))
                }
                (other, _) => other,
            }
        })
    }

    /// Each question goes to a new instance, so no answer depends on how well the allocator frees.
    fn find_bounds(&self, heap_size: u64) -> Result<Bounds, Failure> {
        let ask = |question| self.ask(question, heap_size);
        let most = self.suppressions.max_size.unwrap_or(u64::MAX).clamp(1, PLENTY);
        match self.allocator.extent {
            Extent::HeapSize if self.allocator.capabilities.placement.is_some() => {
                let largest = match ask(Question::LargestOnRegion) {
                    Err(Failure::Fault(_)) => None,
                    answer => answer?.bytes,
                };
                Ok(Bounds {
                    largest: largest.unwrap_or(heap_size / 4 + 1).min(self.suppressions.max_size.unwrap_or(u64::MAX)),
                    total: Some(heap_size),
                    holds_the_driver: false,
                    owes_capacity: largest.is_some() && !self.allocator.capabilities.only_grows,
                })
            }
            Extent::HeapSize => {
                let largest =
                    ask(Question::Largest)?.bytes.unwrap_or(0).min(self.suppressions.max_size.unwrap_or(u64::MAX));
                Ok(Bounds { largest, total: Some(heap_size), ..Bounds::NONE })
            }
            Extent::Unknown
                if self.allocator.region.is_some()
                    || (!is_address_space_limited()
                        && ask(Question::Total(most.min(PLENTY / 32)))?.bytes.is_some()) =>
            {
                let largest = bisect(most, |size| Ok(ask(Question::Serves(size))?.bytes.is_some()))?;
                // A limit on the size of a request is no limit on the heap.
                let Answer { bytes, holds_the_driver } = ask(Question::Total(largest.max(1)))?;
                Ok(match bytes {
                    Some(total) if holds_the_driver => Bounds {
                        largest: largest / 4,
                        total: Some(largest.max(total) / 4),
                        holds_the_driver,
                        owes_capacity: false,
                    },
                    total => Bounds { largest, total, holds_the_driver, owes_capacity: !holds_the_driver },
                })
            }
            Extent::Unknown | Extent::Unbounded => Ok(Bounds::NONE),
        }
    }
}
