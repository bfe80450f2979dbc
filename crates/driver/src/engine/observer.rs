//! What a pass does around each call, and what it remembers of each block.

use std::ops::Range;
use std::ptr::null_mut;

use crate::call::{Align, Family, Function};
use crate::fault::Fault;

/// A block as its thread remembers it, with whatever the observer adds.
#[derive(Clone, Copy)]
pub(crate) struct Held<T> {
    /// Null where the slot is empty, or the allocation failed.
    pub(super) start: *mut u8,
    /// The size, then four bits of family and eight of alignment. A small table disturbs the caches less.
    shape: u64,
    pub(super) note: T,
}

// SAFETY: a block belongs to whoever holds this, and every subject allows frees from any thread.
unsafe impl<T: Send> Send for Held<T> {}

impl<T: Default> Held<T> {
    #[inline]
    pub(super) fn new(start: *mut u8, size: usize, align: Align) -> Self {
        Self { start, shape: (size as u64) << 12 | u64::from(align.0), note: T::default() }
    }

    #[inline]
    pub(super) fn empty() -> Self {
        Self::new(null_mut(), 0, Align::NATURAL)
    }

    #[inline]
    pub(super) fn size(&self) -> usize {
        (self.shape >> 12) as usize
    }

    #[inline]
    pub(super) fn align(&self) -> Align {
        Align(self.shape as u8)
    }

    #[inline]
    pub(super) fn of_family(self, family: Family) -> Self {
        Self { shape: self.shape | (family as u64 + 1) << 8, ..self }
    }

    /// A block whose family was never set came from `malloc` or `calloc`, which the loop calls without noting it.
    pub(super) fn family(&self) -> Family {
        match (self.shape >> 8) as usize & 15 {
            0 if self.align() == Align::NATURAL => Family::Malloc,
            0 => Family::Other,
            stored => Family::ALL[stored - 1],
        }
    }
}

pub(super) type Checked<T = ()> = Result<T, Box<Fault>>;

/// Surrounds each call of the allocator. The hooks get only blocks that are live.
pub(crate) trait Observer: Send {
    type Note: Copy + Default + Send;

    /// Told before each op of its position in the thread's program.
    #[inline]
    fn at(&mut self, _position: u64) {}

    /// Surrounds a call. It counts as `malloc`, `calloc`, `realloc` or `free`, whichever it is most like.
    #[inline]
    fn call<R>(&mut self, _function: Function, call: impl FnOnce() -> R) -> R {
        call()
    }

    /// Surrounds a call that is no op of its own, such as `malloc_usable_size`.
    #[inline]
    fn query<R>(&mut self, call: impl FnOnce() -> R) -> R {
        call()
    }

    /// Told when a request for some bytes has returned null.
    #[inline]
    fn refused(&mut self, _size: usize, _align: Align) -> Checked {
        Ok(())
    }

    /// Told when a block has been freed.
    #[inline]
    fn freed(&mut self) -> Checked {
        Ok(())
    }

    /// # Safety
    /// `block` was just returned for `size` bytes.
    unsafe fn allocated(&mut self, block: &mut Held<Self::Note>, size: usize, zeroed: bool) -> Checked;

    /// # Safety
    /// `block` is live. It is about to be freed or resized.
    #[inline]
    unsafe fn releasing(&mut self, _block: &Held<Self::Note>) -> Checked {
        Ok(())
    }

    /// # Safety
    /// `old` was just resized to `new`, of `size` bytes.
    #[inline]
    unsafe fn resized(&mut self, _old: &Held<Self::Note>, new: &mut Held<Self::Note>, size: usize) -> Checked {
        // SAFETY: the caller's promise.
        unsafe { self.allocated(new, size, false) }
    }

    /// # Safety
    /// `block` is still live, after a realloc that failed.
    #[inline]
    unsafe fn kept(&mut self, _block: &Held<Self::Note>) -> Checked {
        Ok(())
    }

    /// # Safety
    /// `block` is live, and its allocator says that `usable` bytes of it are.
    unsafe fn widened(&mut self, _block: &mut Held<Self::Note>, _usable: usize) -> Checked {
        Ok(())
    }

    /// Told in a replay, before the thread waits to make its `own_calls` among the `calls` of an epoch. Those are
    /// numbered over all threads.
    fn entering_part(&mut self, _calls: Range<u64>, _own_calls: u64) {}

    /// Told after each chunk of ops.
    #[inline]
    fn rest(&mut self) {}
}
