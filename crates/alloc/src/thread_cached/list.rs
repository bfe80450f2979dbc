//! Doubly linked lists through the metadata itself. All zeroes is an empty list.
//!
//! A fork may copy a list between any two writes. The forward links are whole at each of those moments,
//! and `repair` makes the others from them.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::compiler_fence;

use crate::watched::Cell;

pub(super) struct Links<T: 'static> {
    next: Cell<Option<&'static T>>,
    previous: Cell<Option<&'static T>>,
}

/// Something that is in at most one list at a time.
pub(super) trait Linked: Sized + 'static {
    fn links(&self) -> &Links<Self>;
}

pub(super) struct List<T: 'static>(Cell<Option<&'static T>>);

impl<T: Linked> List<T> {
    pub(super) const fn new() -> Self {
        Self(Cell::new(None))
    }

    #[inline]
    pub(super) fn first(&self) -> Option<&'static T> {
        self.0.get()
    }

    #[inline]
    pub(super) fn push(&self, item: &'static T) {
        let next = self.first();
        item.links().next.set(next);
        item.links().previous.set(None);
        compiler_fence(SeqCst);
        self.0.set(Some(item));
        if let Some(next) = next {
            next.links().previous.set(Some(item));
        }
    }

    #[inline]
    pub(super) fn remove(&self, item: &T) {
        let (next, previous) = (item.links().next.get(), item.links().previous.get());
        previous.map_or(&self.0, |previous| &previous.links().next).set(next);
        if let Some(next) = next {
            next.links().previous.set(previous);
        }
        compiler_fence(SeqCst);
    }

    /// Rebuilds the backward links from the forward ones.
    pub(super) fn repair(&self) {
        let mut previous = None;
        for item in self.iter() {
            item.links().previous.set(previous);
            previous = Some(item);
        }
    }

    pub(super) fn pop(&self) -> Option<&'static T> {
        self.first().inspect(|first| self.remove(first))
    }

    /// The item that was yielded last may be removed, or moved to another list.
    pub(super) fn iter(&self) -> impl Iterator<Item = &'static T> + use<T> {
        let mut next = self.first();
        core::iter::from_fn(move || next.inspect(|item| next = item.links().next.get()))
    }
}
