//! What a measured pass writes to each new block.

use serde::{Deserialize, Serialize};

const PAGE: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Touch {
    /// Whether a byte of each page is written. Otherwise only the first byte is written, as in a buffer that is
    /// barely used.
    pub(crate) every_page: bool,
    /// How often the first byte is written.
    pub(crate) writes: u32,
}

impl Default for Touch {
    fn default() -> Self {
        Self { every_page: true, writes: 1 }
    }
}

impl Touch {
    pub(crate) const FIRST_BYTE: Self = Self { every_page: false, writes: 1 };

    /// # Safety
    /// `start` is a live block of `size` bytes.
    #[inline(always)]
    pub(crate) unsafe fn apply(self, start: *mut u8, size: usize) {
        if size == 0 {
            return;
        }
        // SAFETY: the caller's promise.
        unsafe {
            start.write_volatile(1);
            if start.addr() % PAGE + size > PAGE || self.writes > 1 {
                self.apply_the_rest(start, size);
            }
        }
    }

    /// # Safety
    /// As for `apply`.
    #[inline(never)]
    unsafe fn apply_the_rest(self, start: *mut u8, size: usize) {
        let mut offset = PAGE - start.addr() % PAGE;
        // SAFETY: each write is within `size` bytes.
        unsafe {
            while self.every_page && offset < size {
                start.add(offset).write_volatile(1);
                offset += PAGE;
            }
            for _ in 1..self.writes {
                start.write_volatile(start.read_volatile().wrapping_add(1));
            }
        }
    }
}
