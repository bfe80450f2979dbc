//! Reading and writing headers that lie in a region.
//!
//! Every access is checked against the region, so damaged metadata ends the program instead of
//! reaching other memory.

use crate::error::abort_corrupt;
use crate::region::Region;

/// A number that metadata is made of.
///
/// # Safety
/// Any bytes are a valid value.
pub(crate) unsafe trait Field: Copy + Into<u64> {}
// SAFETY: an integer of 4 bytes.
unsafe impl Field for u32 {}
// SAFETY: an integer of 8 bytes.
unsafe impl Field for u64 {}

/// A region whose offsets are checked.
pub(crate) struct Checked<'a, const WIDEST: usize = 8> {
    region: Region<'a>,
    /// The widest field fits at every offset below this.
    limit: usize,
}

impl<'a, const WIDEST: usize> Checked<'a, WIDEST> {
    pub(crate) fn new(region: Region<'a>) -> Self {
        Self { limit: region.len().saturating_sub(WIDEST - 1), region }
    }

    #[inline]
    pub(crate) fn region(&self) -> &Region<'a> {
        &self.region
    }

    #[inline]
    fn field<T: Field>(&self, offset: usize) -> *mut T {
        const { assert!(size_of::<T>() <= WIDEST) };
        if offset >= self.limit {
            abort_corrupt();
        }
        self.region.start().as_ptr().wrapping_add(offset).cast()
    }

    #[inline]
    pub(crate) fn read<T: Field>(&self, offset: usize) -> T {
        // SAFETY: in the region, and a heap reads only metadata that it wrote.
        unsafe { self.field::<T>(offset).read_unaligned() }
    }

    #[inline]
    pub(crate) fn write<T: Field>(&mut self, offset: usize, value: T) {
        // SAFETY: in the region, and a heap writes only headers and free blocks.
        unsafe { self.field::<T>(offset).write_unaligned(value) }
    }
}
