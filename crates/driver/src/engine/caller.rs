//! Making one op's call, and keeping its block.

use std::ptr::null_mut;

use super::observer::{Checked, Held, Observer};
use crate::plan::{Kind, Op};
use crate::subject::{Calls, Origin, bytes_owed};

pub(super) struct Caller<'a, O> {
    pub(super) observer: O,
    /// The requests that returned null.
    pub(super) failed: u64,
    products: &'a [(u64, u64)],
}

impl<'a, O: Observer> Caller<'a, O> {
    pub(super) fn new(observer: O, products: &'a [(u64, u64)]) -> Self {
        Self { observer, failed: 0, products }
    }

    #[inline(always)]
    pub(super) fn malloc<C: Calls + ?Sized>(&mut self, subject: &C, op: &Op, slot: &mut Held<O::Note>) -> Checked {
        let size = op.size as usize;
        let start = self.observer.call(op.kind, || subject.malloc(size, op.align));
        *slot = Held::new(start, size, op.align);
        self.received(slot, size, false)
    }

    #[inline(always)]
    pub(super) fn free<C: Calls + ?Sized>(&mut self, subject: &C, slot: &mut Held<O::Note>) -> Checked {
        // SAFETY: a slot holds a live block with its size and alignment.
        self.give_back(slot, |block| unsafe { subject.free(block.start, block.size(), block.align()) })
    }

    /// Like `free`, for a block of any origin.
    pub(super) fn release<C: Calls + ?Sized>(&mut self, subject: &C, slot: &mut Held<O::Note>, sized: bool) -> Checked {
        // SAFETY: a slot holds a live block with its size, alignment and origin.
        self.give_back(slot, |block| unsafe {
            subject.release(block.start, block.size(), block.align(), block.origin(), sized)
        })
    }

    /// Makes the call of any op. An op that calls no allocator does nothing.
    #[inline(always)]
    pub(super) fn call<C: Calls + ?Sized>(&mut self, subject: &C, op: &Op, slot: &mut Held<O::Note>) -> Checked {
        let size = op.size as usize;
        let product = || {
            let (count, each) = self.products[size];
            (count as usize, each as usize, count.saturating_mul(each) as usize)
        };
        match op.kind {
            Kind::Realloc if !slot.start.is_null() => {
                // SAFETY: a slot holds a live block with its size and alignment.
                self.resize(slot, size, |old| unsafe { subject.realloc(old.start, old.size(), old.align(), size) })
            }
            Kind::ReallocArray if !slot.start.is_null() => {
                let (count, each, size) = product();
                // SAFETY: a slot holds a live block with its size and alignment.
                self.resize(slot, size, |old| unsafe {
                    subject.realloc_array(old.start, old.size(), old.align(), count, each)
                })
            }
            Kind::Resize | Kind::ResizeZeroed if !slot.start.is_null() => self.reshape(subject, op, slot),
            Kind::Malloc | Kind::Realloc | Kind::Resize | Kind::ResizeZeroed => self.malloc(subject, op, slot),
            Kind::ReallocArray => self.malloc(subject, &Op::new(Kind::Realloc, op.slot, product().2 as u64), slot),
            Kind::Calloc => {
                let start = self.observer.call(op.kind, || subject.calloc(size, op.align));
                *slot = Held::new(start, size, op.align);
                self.received(slot, size, true)
            }
            Kind::CallocArray => {
                let (count, each, size) = product();
                let start = self.observer.call(Kind::Calloc, || subject.calloc_array(count, each));
                *slot = Held::new(start, size, op.align);
                self.received(slot, size, true)
            }
            Kind::AlignedAlloc | Kind::Allocate => {
                let (start, origin) =
                    self.observer.call(Kind::Malloc, || subject.allocate(op.function, size, op.align));
                let size = bytes_owed(op.function, size);
                *slot = Held::new(start, size, op.align).coming_from(origin);
                self.received(slot, size, false)
            }
            Kind::Free => self.free(subject, slot),
            Kind::Release | Kind::ReleaseSized => self.release(subject, slot, op.kind == Kind::ReleaseSized),
            // SAFETY: the block is live.
            Kind::Usable if !slot.start.is_null() => unsafe {
                match self.observer.query(|| subject.usable_size(slot.start, slot.size())) {
                    Some(usable) => self.observer.widened(slot, usable),
                    None => Ok(()),
                }
            },
            Kind::Usable | Kind::Give | Kind::Take | Kind::Respawn | Kind::Nothing => Ok(()),
        }
    }

    /// `slot` holds what a request for `size` bytes has just returned.
    #[inline(always)]
    fn received(&mut self, slot: &mut Held<O::Note>, size: usize, zeroed: bool) -> Checked {
        if !slot.start.is_null() {
            // SAFETY: the block was just returned for `size` bytes.
            unsafe { self.observer.allocated(slot, size, zeroed) }
        } else if size > 0 {
            self.failed += 1;
            self.observer.refused(size, slot.align())
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    fn give_back(&mut self, slot: &mut Held<O::Note>, free: impl FnOnce(&Held<O::Note>)) -> Checked {
        let block = *slot;
        if block.start.is_null() {
            return Ok(());
        }
        // SAFETY: the block is live, and its slot is emptied here.
        unsafe { self.observer.releasing(&block)? };
        slot.start = null_mut();
        self.observer.call(Kind::Free, || free(&block));
        self.observer.freed()
    }

    /// Like `resize`, to another alignment too. Here null always means a failure.
    #[cold]
    fn reshape<C: Calls + ?Sized>(&mut self, subject: &C, op: &Op, slot: &mut Held<O::Note>) -> Checked {
        let old = *slot;
        let size = op.size as usize;
        let zeroed = op.kind == Kind::ResizeZeroed;
        // SAFETY: the block is live, and its slot is updated here.
        unsafe {
            self.observer.releasing(&old)?;
            let resize = || subject.resize(old.start, (old.size(), old.align()), (size, op.align), zeroed);
            let start = self.observer.call(Kind::Realloc, resize);
            if start.is_null() {
                self.failed += 1;
                self.observer.kept(&old)?;
                // The trait lets an allocator turn down a larger alignment for a block that it has given.
                let keeps_alignment = op.align == old.align();
                return if keeps_alignment { self.observer.refused(size, op.align) } else { Ok(()) };
            }
            *slot = Held::new(start, size, op.align).coming_from(Origin::Other);
            self.observer.resized(&old, slot, size)
        }
    }

    #[inline(always)]
    fn resize(
        &mut self,
        slot: &mut Held<O::Note>,
        size: usize,
        realloc: impl FnOnce(&Held<O::Note>) -> *mut u8,
    ) -> Checked {
        let old = *slot;
        // SAFETY: the block is live, and its slot is updated here.
        unsafe {
            self.observer.releasing(&old)?;
            let start = self.observer.call(Kind::Realloc, || realloc(&old));
            if start.is_null() && size > 0 {
                self.failed += 1;
                self.observer.kept(&old)?;
                return self.observer.refused(size, old.align());
            }
            *slot = Held::new(start, size, old.align()).coming_from(Origin::Realloc);
            if start.is_null() { Ok(()) } else { self.observer.resized(&old, slot, size) }
        }
    }
}
