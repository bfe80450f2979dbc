//! A general-purpose heap with a cache for each thread.
//!
//! ```text
//! statistics    totals over all heaps and mappings
//! inspect       walking and verifying all heaps
//! allocator     the public calls
//! thread        the calling thread's heap, found through one word of thread-local storage
//! exit_key      how a thread's exit is noticed
//! process_lock  the locks, which a forked child finds free
//! local         that heap: a stack of free blocks for each size class, in front of its pages
//! claim         whether its own thread or a helper has those pages
//! remote        blocks on their way back to the heap that owns them
//! pages         a heap's segments, cut into pages of equal blocks and spans of one block
//! page_size     when a segment gets huge pages
//! pool          what all threads share, under one lock: spare mappings, and heaps with no thread
//! mappings      memory from the system
//! segment       the layout of a mapping, and finding it from a block's address
//! address_map   which addresses are ours
//! ```
//!
//! The metadata is made of `Cell`s, and each has one user at a time: a heap's caches belong to its
//! thread, its segments to whoever has its claim, and the pool's lists to whoever holds its lock.
//! Other threads only read what cannot change while they hold a live block. The `'static` references
//! last until the mapping is unmapped, which happens only once no list and no live block leads to it.

mod address_map;
mod allocator;
mod claim;
mod exit_key;
mod inspect;
mod list;
mod local;
mod mappings;
mod misuse;
#[cfg(test)]
mod models;
mod page_size;
mod pages;
mod pool;
mod process_lock;
mod remote;
mod segment;
mod slot;
mod statistics;
mod thread;
mod units;

pub use allocator::ThreadCached;
