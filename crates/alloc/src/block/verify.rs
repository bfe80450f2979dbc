//! The block layer's self-check. It trusts nothing that it reads.

use super::header::{FIRST, GRANULE, Header, MIN_BLOCK, Span, footer_before};
use super::index::Index;
use super::layer::Blocks;
use super::store::Store;
use crate::error::{Corruption, ensure};
use crate::inspect::Usage;

/// Stands for a set of offsets, so that two sets can be compared with no memory.
#[derive(Default, PartialEq)]
pub(crate) struct Fingerprint {
    count: usize,
    sum: u64,
}

impl Fingerprint {
    pub(crate) fn add(&mut self, at: usize) {
        let mixed = (at as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.count += 1;
        self.sum = self.sum.wrapping_add((mixed ^ mixed >> 29).wrapping_mul(mixed | 1));
    }
}

impl<S: Store, I: Index> Blocks<S, I> {
    pub(crate) fn verify(&self) -> Result<(), Corruption> {
        let (store, end) = (&self.store, self.end());
        let mut free = Fingerprint::default();
        let (mut reached, mut after_free) = (FIRST, false);
        for (at, header) in self.headers() {
            reached = at + header.size();
            ensure(header.follows_free() == after_free, "a block is wrong about its predecessor", at)?;
            let may_have_tag = S::HAS_TAGS && !header.is_free();
            ensure(header.tag() == 0 || may_have_tag, "a header has stray bits", at)?;
            if header.is_free() {
                ensure(!after_free, "two free blocks are not joined", at)?;
                ensure(footer_before(store, reached) == header.size(), "a footer differs from its header", at)?;
                free.add(at);
            }
            after_free = header.is_free();
        }
        ensure(reached == end, "a block has an impossible size", reached)?;
        let closing = Header::used(0, 0).following_free(after_free);
        ensure(Header::read(store, end) == closing, "the closing header is damaged", end)?;

        let mut indexed = Fingerprint::default();
        I::verify(store, &mut |at| {
            let inside = at.is_multiple_of(GRANULE) && (FIRST..=end - MIN_BLOCK).contains(&at);
            ensure(inside && Header::read(store, at).is_free(), "the index holds a block that is not free", at)?;
            indexed.add(at);
            ensure(indexed.count <= free.count, "the index holds too many blocks", at)?;
            Ok(Span::read(store, at))
        })?;
        ensure(indexed == free, "the index does not hold exactly the free blocks", 0)?;
        let walked = Usage::from_walk(|visit| self.walk(visit));
        ensure(walked == self.usage(), "the counters differ from the blocks", 0)
    }
}
