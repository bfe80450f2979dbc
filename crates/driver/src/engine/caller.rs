//! Making one op's call, and keeping its block.

use std::ptr::null_mut;

use super::observer::{Checked, Held, Observer};
use crate::call::{Align, Call, Family, Function, Property, Role};
use crate::subject::Calls;

pub(super) struct Caller<O> {
    pub(super) observer: O,
    /// The requests that returned null.
    pub(super) failed: u64,
}

impl<O: Observer> Caller<O> {
    pub(super) fn new(observer: O) -> Self {
        Self { observer, failed: 0 }
    }

    /// Makes any call, through the subject's dynamic interface.
    #[inline]
    pub(super) fn call(&mut self, subject: &dyn Calls, call: Call, slot: &mut Held<O::Note>) -> Checked {
        if call.function == Function::MALLOC {
            let (size, align) = (call.each as usize, call.align);
            return self.allocate(Function::MALLOC, size, align, slot, || subject.malloc(size, align));
        }
        let size = call.bytes_owed();
        // SAFETY: a slot holds null, or a live block with its size, alignment and family.
        unsafe {
            match call.role() {
                Role::Free => self.free(slot, |block| {
                    subject.release(call.function, block.start, block.size(), block.align(), block.family());
                }),
                Role::Allocate => {
                    let zeroes = call.function.has(Property::Zeroes);
                    let counted_as = if zeroes { Function::CALLOC } else { Function::MALLOC };
                    let (start, family) = self.observer.call(counted_as, || subject.allocate(call));
                    *slot = Held::new(start, size, call.align).of_family(family);
                    self.received(slot, size, zeroes)
                }
                Role::Realloc | Role::Resize if slot.start.is_null() => {
                    self.allocate(Function::REALLOC, size, call.align, slot, || subject.malloc(size, call.align))
                }
                Role::Realloc => {
                    self.realloc(slot, size, |old| subject.reallocate(call, old.start, old.size(), old.align()))
                }
                Role::Resize => self.resize(subject, call, slot),
                Role::Measure if slot.start.is_null() => Ok(()),
                Role::Measure => match self.observer.query(|| subject.usable_size(slot.start, slot.size())) {
                    Some(usable) => self.observer.widened(slot, usable),
                    None => Ok(()),
                },
            }
        }
    }

    /// Puts the block that `allocate` returns in `slot`. It is zeroed if `function` is `calloc`.
    #[inline(always)]
    pub(super) fn allocate(
        &mut self,
        function: Function,
        size: usize,
        align: Align,
        slot: &mut Held<O::Note>,
        allocate: impl FnOnce() -> *mut u8,
    ) -> Checked {
        let start = self.observer.call(function, allocate);
        *slot = Held::new(start, size, align);
        self.received(slot, size, function == Function::CALLOC)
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
    pub(super) fn free(&mut self, slot: &mut Held<O::Note>, free: impl FnOnce(&Held<O::Note>)) -> Checked {
        let block = *slot;
        if block.start.is_null() {
            return Ok(());
        }
        // SAFETY: the block is live, and its slot is emptied here.
        unsafe { self.observer.releasing(&block)? };
        slot.start = null_mut();
        self.observer.call(Function::FREE, || free(&block));
        self.observer.freed()
    }

    /// Like `realloc`, to another alignment too. Here null always means a failure.
    #[cold]
    fn resize(&mut self, subject: &dyn Calls, call: Call, slot: &mut Held<O::Note>) -> Checked {
        let old = *slot;
        let size = call.bytes_owed();
        let zeroed = call.function.has(Property::Zeroes);
        // SAFETY: the block is live, and its slot is updated here.
        unsafe {
            self.observer.releasing(&old)?;
            let resize = || subject.resize(old.start, (old.size(), old.align()), (size, call.align), zeroed);
            let start = self.observer.call(Function::REALLOC, resize);
            if start.is_null() {
                self.failed += 1;
                self.observer.kept(&old)?;
                // The trait lets an allocator turn down a larger alignment for a block that it has given.
                let keeps_alignment = call.align == old.align();
                return if keeps_alignment { self.observer.refused(size, call.align) } else { Ok(()) };
            }
            *slot = Held::new(start, size, call.align).of_family(Family::Other);
            self.observer.resized(&old, slot, size)
        }
    }

    #[inline(always)]
    pub(super) fn realloc(
        &mut self,
        slot: &mut Held<O::Note>,
        size: usize,
        realloc: impl FnOnce(&Held<O::Note>) -> *mut u8,
    ) -> Checked {
        let old = *slot;
        // SAFETY: the block is live, and its slot is updated here.
        unsafe {
            self.observer.releasing(&old)?;
            let start = self.observer.call(Function::REALLOC, || realloc(&old));
            if start.is_null() && size > 0 {
                self.failed += 1;
                self.observer.kept(&old)?;
                return self.observer.refused(size, old.align());
            }
            *slot = Held::new(start, size, old.align()).of_family(Family::Malloc);
            if start.is_null() { Ok(()) } else { self.observer.resized(&old, slot, size) }
        }
    }
}
