//! Frees that wait a few calls while their headers are fetched.
//!
//! In a heap that has outgrown the caches, most of a free is spent waiting for two headers. So the
//! block only joins a short queue, and is coalesced when it leaves, by which time they are there. A
//! queued block counts as free in every way but one: a request takes it only if nothing else fits.

use core::alloc::Layout;

use super::header::{HEADER, NONE};
use super::index::{Index, USED_BLOCKS};
use super::layer::Blocks;
use super::store::Store;
use crate::error::Corruption;
use crate::inspect::{Block, Usage};

/// A heap with fewer live blocks than this frees at once.
const MANY_BLOCKS: u32 = 2048;

/// `DEPTH` is 0 where placement must be exact.
pub(super) struct Deferring<S, I, const DEPTH: usize> {
    pub(super) blocks: Blocks<S, I>,
    /// To `blocks` these are still used.
    queue: [usize; DEPTH],
    oldest: usize,
}

impl<S: Store, I: Index, const DEPTH: usize> Deferring<S, I, DEPTH> {
    pub(super) fn new(blocks: Blocks<S, I>) -> Self {
        Self { blocks, queue: [NONE; DEPTH], oldest: 0 }
    }

    fn is_queued(&self) -> bool {
        self.queue != [NONE; DEPTH]
    }

    #[cold]
    fn flush(&mut self) {
        let queue = core::mem::replace(&mut self.queue, [NONE; DEPTH]);
        queue.into_iter().filter(|&at| at != NONE).for_each(|at| self.blocks.free(at));
    }

    #[inline]
    pub(super) fn allocate(&mut self, layout: Layout) -> Option<usize> {
        self.blocks.allocate(layout, 0).or_else(|| self.allocate_after_flush(layout))
    }

    #[cold]
    #[inline(never)]
    fn allocate_after_flush(&mut self, layout: Layout) -> Option<usize> {
        self.is_queued().then(|| self.flush())?;
        self.blocks.allocate(layout, 0)
    }

    /// `payload` is about the block's size, which tells where the next header is.
    #[inline]
    pub(super) fn free(&mut self, mut at: usize, payload: usize) {
        let region = self.blocks.store.region();
        region.prefetch(at.wrapping_add(payload).wrapping_add(HEADER));
        if DEPTH > 0 && self.blocks.store.control(USED_BLOCKS) >= MANY_BLOCKS {
            region.prefetch(at.wrapping_sub(HEADER));
            self.oldest = (self.oldest + 1) % DEPTH;
            at = core::mem::replace(&mut self.queue[self.oldest], at);
        } else if self.is_queued() {
            self.flush();
        }
        if at != NONE {
            self.blocks.free(at);
        }
    }

    pub(super) fn resize(&mut self, at: usize, payload: usize) -> bool {
        self.blocks.resize(at, payload)
            || (self.is_queued().then(|| self.flush()).is_some() && self.blocks.resize(at, payload))
    }

    /// The blocks as they will be once the queue is empty.
    pub(super) fn walk(&self, visit: &mut dyn FnMut(Block)) {
        let mut hole: Option<Block> = None;
        self.blocks.walk(&mut |block| {
            if block.free || self.queue.contains(&(block.offset + HEADER)) {
                let start = hole.map_or(block.offset, |hole| hole.offset);
                hole = Some(Block::new(start, block.offset + block.extent - start, true));
            } else {
                hole.take().into_iter().chain([block]).for_each(&mut *visit);
            }
        });
        hole.into_iter().for_each(visit);
    }

    pub(super) fn usage(&self) -> Usage {
        if self.is_queued() { Usage::from_walk(|visit| self.walk(visit)) } else { self.blocks.usage() }
    }

    pub(super) fn verify(&self) -> Result<(), Corruption> {
        self.blocks.verify()?;
        let found = self.blocks.headers().filter(|(at, header)| !header.is_free() && self.queue.contains(at)).count();
        let queued = self.queue.iter().filter(|&&at| at != NONE).count();
        crate::error::ensure(found == queued, "a block was freed twice", 0)
    }
}
