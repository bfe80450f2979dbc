//! loom models of the thread-cached heap: one file for each protocol, and `heap` for them together.

mod exit_key;
mod fork_lock;
mod heap;
mod pool;
mod remote;
