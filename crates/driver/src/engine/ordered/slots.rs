//! Indices into the ordered player's tables. Each has its own type, so that one cannot be passed for the other.

use std::ops::{Index, IndexMut};

macro_rules! slot {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) struct $name(pub(crate) usize);

        impl<T> Index<$name> for Vec<T> {
            type Output = T;

            fn index(&self, slot: $name) -> &T {
                &self[slot.0]
            }
        }

        impl<T> IndexMut<$name> for Vec<T> {
            fn index_mut(&mut self, slot: $name) -> &mut T {
                &mut self[slot.0]
            }
        }
    };
}

slot! {
    /// Holds one thread at a time. When that thread exits, a later one takes the slot over.
    ThreadSlot
}

slot! {
    /// Holds one block at a time.
    BlockSlot
}
