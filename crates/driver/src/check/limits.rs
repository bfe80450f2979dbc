//! What an allocator can take, which the scenarios fit their plans to.

use crate::call::Align;
use crate::workload::profile::{Live, Population, Sizes};

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) largest: u64,
    /// The bytes that the heap holds in all, or `None` if it has no bound.
    pub(super) total: Option<u64>,
    pub(super) max_align: u64,
}

/// Up to `blocks` live blocks, each of up to `largest` bytes.
#[derive(Clone, Copy)]
pub(super) struct Churn {
    pub(super) blocks: u64,
    pub(super) largest: u64,
}

impl Limits {
    /// The bytes that an exploration may have live.
    pub(super) fn room_for_explorations(self) -> u64 {
        self.total.map_or(32 << 20, |total| total / 2)
    }

    pub(super) fn alignments(self, wanted: impl IntoIterator<Item = u64>) -> Vec<Align> {
        let possible = wanted.into_iter().filter(|&align| align <= self.max_align && align <= self.largest / 4);
        possible.filter_map(Align::new).chain([Align::NATURAL]).collect()
    }

    /// The population for that churn, cut down to what fills half of the heap.
    pub(super) fn churn(self, Churn { blocks, largest }: Churn) -> Population {
        let sizes = Sizes::LogUniform { min: 1, max: largest.min(self.largest / 8).max(1) };
        let fitting = self.total.map_or(blocks, |total| total / 2 / (sizes.mean() as u64 + 32));
        Population::new(Live::Blocks(blocks.min(fitting).max(1)), sizes)
    }
}
