//! The observer that does next to nothing: for throughput, and for watching memory grow.

use super::observer::{Checked, Held, Observer};

/// Writes a byte of each new block, or with `EVERY_PAGE` one in each of its pages.
pub(crate) struct Count<const EVERY_PAGE: bool>;

/// Makes a block resident.
///
/// # Safety
/// `start` is a live block of `size` bytes.
#[inline]
pub(super) unsafe fn touch_pages(start: *mut u8, size: usize) {
    for offset in (0..size).step_by(4096).chain(size.checked_sub(1)) {
        // SAFETY: the caller's promise.
        unsafe { start.add(offset).write_volatile(1) }
    }
}

impl<const EVERY_PAGE: bool> Observer for Count<EVERY_PAGE> {
    type Note = ();

    #[inline]
    unsafe fn allocated(&mut self, block: &mut Held<()>, size: usize, _: bool) -> Checked {
        // SAFETY: the caller's promise.
        unsafe {
            if EVERY_PAGE {
                touch_pages(block.start, size);
            } else if size > 0 {
                block.start.write_volatile(1);
            }
        }
        Ok(())
    }
}
