//! `Debug` for the heaps. It shows a name alone: reading a heap may take its lock, which formatting
//! from inside an allocation must not.

use core::fmt::{Debug, Formatter, Result};

#[cfg(feature = "std")]
use crate::classic::{ExactSlab, Paged};
#[cfg(feature = "std")]
use crate::{Arenas, Mutex};
use crate::{BestFit, Buddy, FirstFit, Lazy, Locked, Slab, SpinLock, Tlsf};

macro_rules! by_name {
    ($($name:ident $(<$($parameter:tt),*>)?),*) => {$(
        impl$(<$($parameter),*>)? Debug for $name$(<$($parameter),*>)? {
            fn fmt(&self, formatter: &mut Formatter) -> Result {
                formatter.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    )*};
}

by_name!(FirstFit<'a>, BestFit<'a>, Tlsf<'a>, Buddy<'a>, Slab<'a>, Locked<S, L>, Lazy<H>, SpinLock);
#[cfg(feature = "std")]
by_name!(ExactSlab<'a>, Paged<'a>, Arenas<S>, Mutex);
