//! Which addresses are ours, so that a stray pointer is refused before anything is read through it.
//!
//! Neither table needs an ordering. An entry changes only while no live block is in its mapping, and
//! whatever hands a block from thread to thread orders that change before the block's free.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU64, AtomicUsize};

use super::units::SEGMENT;

/// The system gives no higher address unless it is asked to.
pub(super) const ADDRESS_BITS: u32 = 48;

/// A bit for each multiple of `SEGMENT` at which a mapping starts. Only the pages in use become resident.
static MAPPINGS: [AtomicU64; (1 << ADDRESS_BITS) / SEGMENT / 64] = [const { AtomicU64::new(0) }; _];

#[inline]
fn bit_of(mapping: usize) -> (&'static AtomicU64, u64) {
    let number = mapping / SEGMENT;
    (&MAPPINGS[number / 64 % MAPPINGS.len()], 1 << (number % 64))
}

pub(super) fn register(mapping: usize) {
    let (word, bit) = bit_of(mapping);
    word.fetch_or(bit, Relaxed);
}

/// This must come before the unmapping, after which another thread may get the address.
pub(super) fn unregister(mapping: usize) {
    let (word, bit) = bit_of(mapping);
    word.fetch_and(!bit, Relaxed);
}

#[inline]
pub(super) fn is_registered(mapping: usize) -> bool {
    let (word, bit) = bit_of(mapping);
    word.load(Relaxed) & bit != 0
}

/// One heap's segments. Of two that share an entry, only the later is found.
pub(super) struct OwnSegments([AtomicUsize; 256]);

/// An entry with no segment holds this, which is no segment's address.
const EMPTY: usize = 1;

impl OwnSegments {
    /// A table of zeroes would hold address 0, near which a program's static data may lie.
    pub(super) fn initialise(&self) {
        self.0[0].store(EMPTY, Relaxed);
    }

    #[inline]
    fn entry(&self, segment: usize) -> &AtomicUsize {
        &self.0[segment / SEGMENT % self.0.len()]
    }

    #[inline]
    pub(super) fn has(&self, segment: usize) -> bool {
        self.entry(segment).load(Relaxed) == segment
    }

    pub(super) fn insert(&self, segment: usize) {
        self.entry(segment).store(segment, Relaxed);
    }

    pub(super) fn remove(&self, segment: usize) {
        if self.has(segment) {
            self.entry(segment).store(EMPTY, Relaxed);
        }
    }
}
