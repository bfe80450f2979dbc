//! Profiles: workloads described by their statistics.

#[cfg(feature = "full")]
mod fields;
mod generate;
#[cfg(feature = "full")]
mod parse;
mod sizes;
mod turns;

use std::time::Duration;

pub(crate) use sizes::Sizes;

use crate::call::Align;
use crate::plan::Touch;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Profile {
    pub(crate) name: Option<String>,
    pub(crate) description: String,
    pub(crate) threads: usize,
    /// `None` is one pass through the phases.
    pub(crate) length: Option<Length>,
    pub(crate) heap_size: Option<u64>,
    /// Even threads only allocate, and each one's neighbour only frees.
    pub(crate) producer_consumer: bool,
    /// One thread at a time frees the last one's blocks and allocates the live set anew, while the others sleep.
    pub(crate) in_turn: bool,
    pub(crate) touch: Touch,
    pub(crate) idle: Duration,
    /// A thread is replaced after about this many of its ops.
    pub(crate) turnover: Option<u64>,
    /// Ops per second in the latency pass, over all threads.
    pub(crate) rate: Option<u64>,
    /// Played in rotation. There is at least one.
    pub(crate) phases: Vec<Phase>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Length {
    Ops(u64),
    Time(Duration),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Phase {
    /// Over all threads, the change to its live set included. A lone phase has no end of its own.
    pub(crate) ops: Option<u64>,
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
    pub(crate) remote_free: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Live {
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

impl Phase {
    /// Plain random churn.
    pub(crate) fn new(live: Live, sizes: Sizes) -> Self {
        Self {
            ops: None,
            live,
            sizes,
            alignments: vec![Align::NATURAL],
            calloc: 0.0,
            realloc: 0.0,
            growth: None,
            free_order: FreeOrder::Random,
            burst: 1,
            remote_free: 0.0,
        }
    }

    /// Growing blocks spend their time anywhere up to the maximum.
    fn mean_size(&self) -> f64 {
        let grown = self.growth.map_or(0.0, |_| self.sizes.max() as f64 / 4.0);
        self.sizes.mean().max(grown).max(1.0)
    }

    pub(crate) fn live_blocks(&self, heap_size: u64) -> u64 {
        match self.live {
            Live::Blocks(blocks) => blocks,
            Live::ShareOfHeap(share) => (heap_size as f64 * share / self.mean_size()) as u64,
        }
    }
}

impl Profile {
    pub(crate) fn new(threads: usize, length: Option<Length>, phases: Vec<Phase>) -> Self {
        Self {
            name: None,
            description: String::new(),
            threads,
            length,
            heap_size: None,
            producer_consumer: false,
            in_turn: false,
            touch: Touch::default(),
            idle: Duration::ZERO,
            turnover: None,
            rate: None,
            phases,
        }
    }

    pub(crate) fn needs_bounded_heap(&self) -> bool {
        self.phases.iter().any(|phase| matches!(phase.live, Live::ShareOfHeap(_)))
    }

    /// About how many bytes are live at the peak.
    pub(crate) fn live_bytes(&self, threads: usize, heap_size: u64) -> u64 {
        let bytes = |phase: &Phase| match phase.live {
            Live::Blocks(blocks) => {
                ((blocks.max(threads as u64) as f64 * phase.mean_size()) as u64).max(phase.sizes.max())
            }
            Live::ShareOfHeap(share) => (heap_size as f64 * share.min(1.0)) as u64,
        };
        self.phases.iter().map(bytes).max().unwrap_or(0)
    }
}
