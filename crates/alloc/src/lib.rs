//! Heaps that can walk and verify themselves.
//!
//! A heap is three independent choices: a [`Region`] of bytes, a [`Strategy`] that places blocks
//! in it, and a way for threads to take turns ([`Locked`] or [`Arenas`]).
//!
//! ```
//! use allocator_api2::vec::Vec;
//! use heapquake_alloc::{Heap, Locked, Region, SpinLock, Tlsf};
//!
//! let mut bytes = [std::mem::MaybeUninit::uninit(); 4096];
//! let heap: Locked<_, SpinLock> = Locked::new(Tlsf::new(Region::from_slice(&mut bytes))?);
//! let mut numbers = Vec::new_in(&heap);
//! numbers.extend([1, 2, 3]);
//! assert_eq!(heap.usage().blocks, 1);
//! heap.verify()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Without the default `std` feature the crate needs neither `std` nor `alloc`.

// Each module uses only those on the lines above it:
//
//   error, size_class, os     values; the system's mappings
//   watched                   plain memory that the loom models check for races
//   region, inspect           where bytes come from; what a heap tells of itself
//   metadata, strategy        checked access to headers; the single-threaded contract
//   block, buddy, slab        the strategies
//   sharing                   locks, arenas, the standard allocator traits
//   classic, thread_cached    the textbook designs; the general-purpose heap
//   shared_heap               the heap that processes share
//   debug                     how they all print
//
// `model` is what the loom models share, and exists only in tests.

#![no_std]
#![warn(missing_debug_implementations)]

#[cfg(any(feature = "std", test))]
extern crate std;

mod block;
mod buddy;
#[cfg(feature = "std")]
pub mod classic;
mod debug;
mod error;
mod inspect;
mod metadata;
#[cfg(all(test, feature = "std"))]
mod model;
#[cfg(feature = "std")]
mod os;
mod region;
#[cfg(feature = "std")]
mod shared_heap;
mod sharing;
mod size_class;
mod slab;
mod strategy;
#[cfg(feature = "std")]
mod thread_cached;
#[cfg(feature = "std")]
mod watched;

/// The version of the collections that the shared heaps work with.
pub use allocator_api2;
pub use block::{BestFit, FirstFit, Tlsf};
pub use buddy::{Buddy, Geometry, Split};
pub use error::{Corruption, NotAllocated, SetupError};
pub use inspect::{Block, Heap, Usage};
pub use region::Region;
#[cfg(feature = "std")]
pub use shared_heap::{Offset, OpenError, Participant, Queue, Received, SharedError, SharedHeap, SharedOptions};
#[cfg(feature = "std")]
pub use sharing::{Arenas, Mutex};
pub use sharing::{Lazy, Lock, Locked, SpinLock};
pub use slab::Slab;
pub use strategy::Strategy;
#[cfg(feature = "std")]
pub use thread_cached::ThreadCached;
