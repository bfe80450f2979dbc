//! The one way in which the block layer reads and writes its metadata.
//!
//! Every access is checked against the region, so damaged metadata ends the program instead of
//! reaching other memory. This is all the `unsafe` that the layer needs.

use crate::error::abort_corrupt;
use crate::region::Region;

/// A number that metadata is made of.
///
/// # Safety
/// It is at most 8 bytes, and any bytes are a valid value.
pub(crate) unsafe trait Field: Copy + Into<u64> {}
// SAFETY: an integer of 4 bytes.
unsafe impl Field for u32 {}
// SAFETY: an integer of 8 bytes.
unsafe impl Field for u64 {}

/// Block metadata by offset, and a few control words that lie outside the blocks.
pub(crate) trait Store {
    /// The bytes that blocks are cut from. It starts on a multiple of 16.
    fn region(&self) -> &Region<'_>;
    fn read<T: Field>(&self, offset: usize) -> T;
    fn write<T: Field>(&mut self, offset: usize, value: T);
    fn control(&self, word: usize) -> u32;
    fn set_control(&mut self, word: usize, value: u32);
}

/// A region whose offsets are checked with one comparison.
pub(crate) struct Checked<'a> {
    region: Region<'a>,
    /// Eight bytes fit at every offset below this.
    limit: usize,
}

impl<'a> Checked<'a> {
    pub(crate) fn new(region: Region<'a>) -> Self {
        Self { limit: region.len().saturating_sub(7), region }
    }

    #[inline]
    pub(crate) fn region(&self) -> &Region<'a> {
        &self.region
    }

    #[inline]
    fn field<T: Field>(&self, offset: usize) -> *mut T {
        if offset >= self.limit {
            abort_corrupt();
        }
        self.region.start().as_ptr().wrapping_add(offset).cast()
    }

    #[inline]
    pub(crate) fn read<T: Field>(&self, offset: usize) -> T {
        // SAFETY: in the region, and the layer reads only metadata that it wrote.
        unsafe { self.field::<T>(offset).read_unaligned() }
    }

    #[inline]
    pub(crate) fn write<T: Field>(&mut self, offset: usize, value: T) {
        // SAFETY: in the region, and the layer writes only headers and free blocks.
        unsafe { self.field::<T>(offset).write_unaligned(value) }
    }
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
