//! The designs that operating-systems courses assign, exact to the byte.
//!
//! Each has the operations of its textbook, on offsets, and all of them are safe: a double free or
//! an unknown offset is an error that changes nothing. Each is also a [`Strategy`](crate::Strategy).
//! Sizes are exact or nearly so, which leaves little alignment: a request for more than a heap
//! promises fails. All but [`FreeList`] keep tables on the global allocator, so they cannot be it.
//!
//! The classic buddy heap is [`Buddy`](crate::Buddy) with [`Geometry::classic`](crate::Geometry::classic).

mod exact_slab;
mod free_list;
mod ledger;
mod ledger_heap;
mod narrated;
mod paged;

pub use exact_slab::{ExactSlab, SlabDescriptor};
pub use free_list::{FreeList, RawFreeList};
pub use ledger::{Ledger, LedgerEntry, Refusal};
pub use ledger_heap::LedgerHeap;
pub use narrated::NarratedLedger;
pub use paged::{Paged, PagedTotals};
