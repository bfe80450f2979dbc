//! The one way in which the block layer reads and writes its metadata.

use core::borrow::BorrowMut;

use crate::error::abort_corrupt;
use crate::metadata::{Checked, Field};
use crate::region::Region;

/// Control words that can be read at once.
pub(crate) const GROUP: usize = 8;

/// Block metadata by offset, and a few control words that lie outside the blocks.
pub(crate) trait Store {
    /// Whether used blocks have tags, which are trusted to tell a live block from a freed one.
    const HAS_TAGS: bool = false;

    /// The bytes that blocks are cut from. It starts on a multiple of 16.
    fn region(&self) -> &Region<'_>;
    fn read<T: Field>(&self, offset: usize) -> T;
    fn write<T: Field>(&mut self, offset: usize, value: T);
    fn control(&self, word: usize) -> u32;
    fn set_control(&mut self, word: usize, value: u32);

    /// Sets a word that mostly has this value already, so that a store with costly writes can look first.
    #[inline]
    fn set_steady_control(&mut self, word: usize, value: u32) {
        self.set_control(word, value);
    }

    /// Sets an even word and the one after it.
    #[inline]
    fn set_control_pair(&mut self, word: usize, values: [u32; 2]) {
        self.set_control(word, values[0]);
        self.set_control(word + 1, values[1]);
    }

    fn control_group(&self, word: usize) -> [u32; GROUP] {
        core::array::from_fn(|index| self.control(word + index))
    }
}

/// Plain memory, with the control words beside it in an array or a table.
pub(crate) struct Local<'a, C> {
    bytes: Checked<'a>,
    control: C,
}

impl<'a, C> Local<'a, C> {
    pub(crate) fn new(mut region: Region<'a>, control: C) -> Self {
        region.align_start(16);
        Self { bytes: Checked::new(region), control }
    }
}

impl<C: BorrowMut<[u32]>> Store for Local<'_, C> {
    #[inline]
    fn control_group(&self, word: usize) -> [u32; GROUP] {
        *self.control.borrow().get(word..).and_then(<[u32]>::first_chunk).unwrap_or_else(|| abort_corrupt())
    }

    #[inline]
    fn region(&self) -> &Region<'_> {
        self.bytes.region()
    }

    #[inline]
    fn read<T: Field>(&self, offset: usize) -> T {
        self.bytes.read(offset)
    }

    #[inline]
    fn write<T: Field>(&mut self, offset: usize, value: T) {
        self.bytes.write(offset, value);
    }

    #[inline]
    fn control(&self, word: usize) -> u32 {
        self.control.borrow().get(word).copied().unwrap_or_else(|| abort_corrupt())
    }

    #[inline]
    fn set_control(&mut self, word: usize, value: u32) {
        *self.control.borrow_mut().get_mut(word).unwrap_or_else(|| abort_corrupt()) = value;
    }
}
