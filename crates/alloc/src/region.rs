//! Where a heap's bytes come from.

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut, Range};
use core::ptr::NonNull;

#[cfg(feature = "std")]
use {crate::os, rustix::mm::MapFlags};

use crate::error::SetupError;

/// A run of bytes for one heap to manage: a borrowed slice, or a mapping that is unmapped on drop.
#[derive(Debug)]
pub struct Region<'a> {
    start: NonNull<u8>,
    len: usize,
    /// A mapped region starts on a page and owns every page that it touches.
    #[cfg_attr(not(feature = "std"), expect(dead_code, reason = "nothing is mapped without std"))]
    mapped: bool,
    borrow: PhantomData<&'a mut [u8]>,
}

// SAFETY: a region is the only way to its bytes, like the `&mut [u8]` that it stands for.
unsafe impl Send for Region<'_> {}
// SAFETY: `&Region` gives out addresses, and never reads or writes.
unsafe impl Sync for Region<'_> {}

impl<'a> Region<'a> {
    /// Borrows `bytes`. They are `MaybeUninit` because blocks may leave padding in them.
    pub fn from_slice(bytes: &'a mut [MaybeUninit<u8>]) -> Self {
        let len = bytes.len();
        // SAFETY: the borrow is exclusive for `'a`.
        unsafe { Self::from_raw(NonNull::from(bytes).cast(), len) }
    }

    /// Takes over `len` bytes at `start`, such as a linker section or a device's memory.
    ///
    /// # Safety
    /// For `'a`, the bytes are readable and writable, and reached only through this region's heap.
    pub const unsafe fn from_raw(start: NonNull<u8>, len: usize) -> Self {
        Self { start, len, mapped: false, borrow: PhantomData }
    }

    /// Maps `len` bytes of private memory. A page costs nothing until it is touched.
    #[cfg(feature = "std")]
    pub fn anonymous(len: usize) -> Result<Region<'static>, SetupError> {
        Self::map(len, MapFlags::PRIVATE)
    }

    /// Maps `len` bytes that a forked child shares with its parent.
    ///
    /// # Safety
    /// After a fork, only one of the processes uses the heap that is built on it, since the rest of
    /// that heap's state is not shared. Any of them may use its blocks.
    #[cfg(feature = "std")]
    pub unsafe fn shared(len: usize) -> Result<Region<'static>, SetupError> {
        Self::map(len, MapFlags::SHARED)
    }

    #[cfg(feature = "std")]
    fn map(len: usize, visibility: MapFlags) -> Result<Region<'static>, SetupError> {
        // Aligned, so that placement does not depend on where the system put the mapping.
        const WIDEST: usize = 2 << 20;
        if len == 0 {
            return Err(SetupError::TooSmall);
        }
        let align = len.min(WIDEST).next_power_of_two();
        let start = os::map(len, align, visibility | MapFlags::NORESERVE)?;
        Ok(Region { start, len, mapped: true, borrow: PhantomData })
    }

    /// Maps all `len` bytes of a file, at a multiple of `len` rounded up to a power of two.
    #[cfg(feature = "std")]
    pub(crate) fn of_file(file: std::os::fd::BorrowedFd, len: u64) -> Result<Region<'static>, SetupError> {
        let len = isize::try_from(len).map_err(|_| SetupError::TooLarge(isize::MAX as u64))? as usize;
        let start = os::map(len, len.next_power_of_two(), MapFlags::PRIVATE | MapFlags::NORESERVE)?;
        let region = Region { start, len, mapped: true, borrow: PhantomData };
        // SAFETY: it replaces the mapping made above, which holds nothing.
        unsafe { os::map_file_over(start, len, file) }.map(|()| region)
    }

    /// The number of bytes.
    #[expect(clippy::len_without_is_empty, reason = "no heap can use an empty region")]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The first byte.
    #[inline]
    pub fn start(&self) -> NonNull<u8> {
        self.start
    }

    /// The addresses covered.
    pub fn span(&self) -> Range<usize> {
        self.start.addr().get()..self.start.addr().get() + self.len
    }

    #[inline]
    pub(crate) fn pointer(&self, offset: usize) -> NonNull<u8> {
        debug_assert!(offset <= self.len);
        self.start.map_addr(|start| start.saturating_add(offset))
    }

    #[inline]
    pub(crate) fn offset_of(&self, pointer: NonNull<u8>) -> usize {
        pointer.addr().get().wrapping_sub(self.start.addr().get())
    }

    /// A hint that `offset` will be read soon.
    #[inline]
    pub(crate) fn prefetch(&self, offset: usize) {
        let _address = self.start.as_ptr().wrapping_add(offset);
        #[cfg(all(target_arch = "x86_64", target_feature = "sse", not(feature = "portable")))]
        // SAFETY: a prefetch cannot fault, whatever the address.
        unsafe {
            core::arch::x86_64::_mm_prefetch::<{ core::arch::x86_64::_MM_HINT_T0 }>(_address.cast());
        }
    }

    /// Drops the bytes before the first multiple of `align`, which is at most a page.
    pub(crate) fn align_start(&mut self, align: usize) {
        let lead = (self.start.addr().get().wrapping_neg() % align).min(self.len);
        self.start = self.pointer(lead);
        self.len -= lead;
    }

    /// Keeps the first `at` bytes and returns the rest. A mapping splits only between pages.
    pub(crate) fn split_off(&mut self, at: usize) -> Self {
        assert!(at <= self.len);
        #[cfg(feature = "std")]
        assert!(!self.mapped || at.is_multiple_of(os::page_size()));
        let rest = Self { start: self.pointer(at), len: self.len - at, ..*self };
        self.len = at;
        rest
    }

    /// Zeroed bookkeeping: in a mapping of its own beside a mapped region, else cut from the end.
    pub(crate) fn take_table<T: Zeroed>(&mut self, count: usize) -> Result<Table<'a, T>, SetupError> {
        let bytes = count.checked_mul(size_of::<T>()).ok_or(SetupError::TooSmall)?;
        #[cfg(feature = "std")]
        if self.mapped {
            return Ok(Table { region: Region::anonymous(bytes)?, count, item: PhantomData });
        }
        let span = self.span();
        let address = span.end.checked_sub(bytes).map(|address| address & !(align_of::<T>() - 1));
        let at = address.and_then(|address| address.checked_sub(span.start));
        let region = self.split_off(at.ok_or(SetupError::TooSmall)?);
        // SAFETY: the region is ours, and holds at least `bytes`.
        unsafe { region.start.write_bytes(0, bytes) };
        Ok(Table { region, count, item: PhantomData })
    }

    /// Gives the whole pages of a mapped range back to the system.
    ///
    /// # Safety
    /// The range lies in the region, and holds nothing that is still needed.
    #[cfg(feature = "std")]
    pub(crate) unsafe fn discard(&self, range: Range<usize>) {
        if self.mapped {
            // SAFETY: the caller's promise.
            unsafe { os::discard(self.pointer(range.start), range.len()) };
        }
    }
}

impl Drop for Region<'_> {
    fn drop(&mut self) {
        #[cfg(feature = "std")]
        if self.mapped {
            // SAFETY: the pages are this region's alone, and blocks do not outlive their heap.
            unsafe { os::unmap(self.start, self.len) }
        }
    }
}

/// # Safety
/// All-zero bytes are a valid value.
pub(crate) unsafe trait Zeroed: Copy {}

// SAFETY: zero is a number.
unsafe impl Zeroed for u64 {}
// SAFETY: zero is a number.
unsafe impl Zeroed for u32 {}

/// A slice of bookkeeping that needs no allocator.
pub(crate) struct Table<'a, T> {
    /// Aligned for `T`, and holds `count` valid values.
    region: Region<'a>,
    count: usize,
    item: PhantomData<T>,
}

impl<T> Deref for Table<'_, T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the invariant of `region`.
        unsafe { core::slice::from_raw_parts(self.region.start.cast().as_ptr(), self.count) }
    }
}

impl<T> core::borrow::Borrow<[T]> for Table<'_, T> {
    #[inline]
    fn borrow(&self) -> &[T] {
        self
    }
}

impl<T> core::borrow::BorrowMut<[T]> for Table<'_, T> {
    #[inline]
    fn borrow_mut(&mut self) -> &mut [T] {
        self
    }
}

impl<T> DerefMut for Table<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: the invariant of `region`, which no one else can reach.
        unsafe { core::slice::from_raw_parts_mut(self.region.start.cast().as_ptr(), self.count) }
    }
}
