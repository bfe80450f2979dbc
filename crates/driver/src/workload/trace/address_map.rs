//! A hash map in which neighbouring addresses are neighbours.
//!
//! A program's calls are mostly about blocks near those of its last calls. An ordinary hash would
//! scatter them, and take a cache miss for each.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hasher};

use foldhash::fast::RandomState;

pub(super) type AddressMap<V> = HashMap<u64, V, Neighbourly>;

/// The bits that number a block of 16 bytes within its KiB. Only the others are scattered.
const NEAR: u64 = 0x3f0;

#[derive(Clone, Default)]
pub(super) struct Neighbourly {
    scatter: RandomState,
    hash: u64,
}

impl BuildHasher for Neighbourly {
    type Hasher = Self;

    #[inline]
    fn build_hasher(&self) -> Self {
        self.clone()
    }
}

impl Hasher for Neighbourly {
    #[inline]
    fn write_u64(&mut self, address: u64) {
        // The map places a key by the low bits of its hash, and tells neighbours apart by the top seven.
        self.hash = self.scatter.hash_one(address & !NEAR).wrapping_add(((address & NEAR) >> 4) * (1 | 1 << 57));
    }

    fn write(&mut self, bytes: &[u8]) {
        self.hash = self.scatter.hash_one(bytes);
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.hash
    }
}
