//! One strategy behind one lock.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::UnsafeCell;
use core::ops::Range;
use core::ptr::NonNull;

use super::adapter::{allocator_api, raw};
use super::lock::Lock;
use crate::error::Corruption;
use crate::inspect::{Block, Heap, Usage};
use crate::strategy::Strategy;

/// A value that is reached only under its lock.
pub(crate) struct Guarded<T, L> {
    lock: L,
    value: UnsafeCell<T>,
}

// SAFETY: the lock hands the value from thread to thread.
unsafe impl<T: Send, L: Lock> Sync for Guarded<T, L> {}

impl<T, L: Lock> Guarded<T, L> {
    pub(crate) fn new(value: T) -> Self {
        Self { lock: L::default(), value: UnsafeCell::new(value) }
    }

    #[inline]
    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: the lock is held, so this is the only reference.
        self.lock.with(|| work(unsafe { &mut *self.value.get() }))
    }
}

/// Any [`Strategy`] behind a [`Lock`]: a [`GlobalAlloc`], and an `allocator-api2` allocator.
pub struct Locked<S, L>(Guarded<S, L>);

impl<S: Strategy, L: Lock> Locked<S, L> {
    /// Shares `strategy`.
    pub fn new(strategy: S) -> Self {
        Self(Guarded::new(strategy))
    }

    /// Takes the strategy back.
    pub fn into_inner(self) -> S {
        self.0.value.into_inner()
    }
}

// SAFETY: `Strategy` promises the same, and the lock gives each call sole use of it.
unsafe impl<S: Strategy, L: Lock> GlobalAlloc for Locked<S, L> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        raw(self.0.with(|strategy| strategy.allocate(layout)))
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller passes a live block with its layout.
        self.0.with(|strategy| unsafe { strategy.deallocate(NonNull::new_unchecked(block), layout) });
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller passes a live block with its layout.
        raw(self.0.with(|strategy| unsafe { strategy.reallocate(NonNull::new_unchecked(block), layout, new_size) }))
    }
}

allocator_api!([S: Strategy, L: Lock] Locked<S, L>);

impl<S: Strategy, L: Lock> Heap for Locked<S, L> {
    fn span(&self) -> Range<usize> {
        self.0.with(|strategy| strategy.span())
    }

    fn walk(&self, visit: &mut dyn FnMut(Block)) {
        self.0.with(|strategy| strategy.walk(visit));
    }

    fn verify(&self) -> Result<(), Corruption> {
        self.0.with(|strategy| strategy.verify())
    }

    fn usage(&self) -> Usage {
        self.0.with(|strategy| strategy.usage())
    }
}
