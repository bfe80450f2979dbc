//! Workers that are processes on a shared heap, and that may be killed and replaced.

mod handoff;
mod pass;
mod shared_time;

pub(crate) use pass::{Mode, Orders, ProcessReport};
