//! One thread's heap: a stack of free blocks for each class, in front of its pages.
//!
//! The bins and the outboxes are the owner's alone. The pages and the inbox belong to whoever has the
//! heap's claim, and so does all of a heap that has no owner.

mod allocating;
mod bin;
mod freeing;
mod heap;
mod tending;

pub(super) use allocating::or_enomem;
pub(super) use heap::Local;
