//! The observer that does next to nothing: for throughput, and for watching memory grow.

use super::observer::{Checked, Held, Observer};
use crate::plan::Touch;

pub(crate) struct Count(pub(crate) Touch);

impl Observer for Count {
    type Note = ();

    #[inline(always)]
    unsafe fn allocated(&mut self, block: &mut Held<()>, size: usize, _: bool) -> Checked {
        // SAFETY: the caller's promise.
        unsafe { self.0.apply(block.start, size) };
        Ok(())
    }
}
