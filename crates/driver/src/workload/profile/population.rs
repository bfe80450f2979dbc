//! Blocks that are alike in size, in lifetime and in who frees them.

use super::sizes::Sizes;
use crate::call::Align;

/// The blocks in a queue whose size is not stated.
pub(super) const USUAL_QUEUE: u64 = 256;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Population {
    /// Its part of the group's calls. With none, its blocks are allocated once and kept.
    pub(crate) share: f64,
    /// Only so many of the group's threads have these blocks.
    pub(crate) threads: Option<usize>,
    pub(crate) live: Live,
    pub(crate) sizes: Sizes,
    pub(crate) alignments: Vec<Align>,
    /// The shares of the allocating calls; malloc has the rest.
    pub(crate) calloc: f64,
    pub(crate) realloc: f64,
    /// A realloc multiplies the size by this, instead of drawing a new one.
    pub(crate) growth: Option<f64>,
    pub(crate) free_order: FreeOrder,
    /// Frees come in runs of up to this many, each followed by as many allocations.
    pub(crate) burst: u64,
    /// Of the blocks that the group frees itself, the share that goes to another of its threads.
    pub(crate) remote_free: f64,
    /// The other groups that free these blocks, each by its index, with its share. The rest stay in the group.
    pub(crate) freed_by: Vec<(usize, f64)>,
    /// The blocks that may be on their way to each of those groups.
    pub(crate) queue: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Live {
    /// With none, each block is freed or handed over right after it is allocated.
    Blocks(u64),
    /// As many blocks as fill this share of a bounded heap.
    ShareOfHeap(f64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FreeOrder {
    Random,
    Lifo,
    Fifo,
}

impl Population {
    /// Plain random churn.
    pub(crate) fn new(live: Live, sizes: Sizes) -> Self {
        Self {
            share: 1.0,
            threads: None,
            live,
            sizes,
            alignments: vec![Align::NATURAL],
            calloc: 0.0,
            realloc: 0.0,
            growth: None,
            free_order: FreeOrder::Random,
            burst: 1,
            remote_free: 0.0,
            freed_by: Vec::new(),
            queue: USUAL_QUEUE,
        }
    }

    /// Growing blocks spend their time anywhere up to the maximum.
    fn mean_size(&self) -> f64 {
        let grown = self.growth.map_or(0.0, |_| self.sizes.max() as f64 / 4.0);
        self.sizes.mean().max(grown).max(1.0)
    }

    /// The share of its blocks that go to other groups.
    pub(super) fn handed_over(&self) -> f64 {
        self.freed_by.iter().map(|&(_, share)| share).sum()
    }

    pub(super) fn live_blocks(&self, heap_size: u64) -> u64 {
        match self.live {
            Live::Blocks(blocks) => blocks,
            Live::ShareOfHeap(share) => (heap_size as f64 * share / self.mean_size()) as u64,
        }
    }

    pub(super) fn queued_blocks(&self) -> u64 {
        self.queue * self.freed_by.len() as u64
    }

    /// About how many bytes are live at the most, in a group of `threads`.
    pub(super) fn live_bytes(&self, threads: usize, heap_size: u64) -> u64 {
        let bytes = |blocks: u64| (blocks as f64 * self.mean_size()) as u64;
        let threads = threads.min(self.threads.unwrap_or(threads)) as u64;
        let held = match self.live {
            Live::Blocks(0) => bytes(threads * self.burst).max(self.sizes.max()),
            Live::Blocks(blocks) => bytes(blocks.max(threads)).max(self.sizes.max()),
            Live::ShareOfHeap(share) => (heap_size as f64 * share.min(1.0)) as u64,
        };
        held.saturating_add(bytes(self.queued_blocks()))
    }
}
