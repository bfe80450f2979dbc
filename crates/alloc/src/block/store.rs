//! The one way in which the block layer reads and writes its metadata.

use crate::error::abort_corrupt;
use crate::metadata::{Checked, Field};
use crate::region::Region;

/// Block metadata by offset, and a few control words that lie outside the blocks.
pub(crate) trait Store {
    /// The bytes that blocks are cut from. It starts on a multiple of 16.
    fn region(&self) -> &Region<'_>;
    fn read<T: Field>(&self, offset: usize) -> T;
    fn write<T: Field>(&mut self, offset: usize, value: T);
    fn control(&self, word: usize) -> u32;
    fn set_control(&mut self, word: usize, value: u32);
}

/// Plain memory, with the control words beside it.
pub(crate) struct Local<'a, const WORDS: usize> {
    bytes: Checked<'a>,
    control: [u32; WORDS],
}

impl<'a, const WORDS: usize> Local<'a, WORDS> {
    pub(crate) fn new(mut region: Region<'a>) -> Self {
        region.align_start(16);
        Self { bytes: Checked::new(region), control: [0; WORDS] }
    }
}

impl<const WORDS: usize> Store for Local<'_, WORDS> {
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
        self.control.get(word).copied().unwrap_or_else(|| abort_corrupt())
    }

    #[inline]
    fn set_control(&mut self, word: usize, value: u32) {
        *self.control.get_mut(word).unwrap_or_else(|| abort_corrupt()) = value;
    }
}
