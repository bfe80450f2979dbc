//! What an allocator can take, which the scenarios fit their plans to.

use crate::plan::Align;
use crate::workload::profile::{Live, Phase, Sizes};

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub(super) largest: u64,
    /// `None` if it has no bound.
    pub(super) total: Option<u64>,
    pub(super) max_align: u64,
}

impl Limits {
    pub(super) fn alignments(self, wanted: impl IntoIterator<Item = u64>) -> Vec<Align> {
        let possible = wanted.into_iter().filter(|&align| align <= self.max_align && align <= self.largest / 4);
        possible.filter_map(Align::new).chain([Align::NATURAL]).collect()
    }

    /// Churn of up to `blocks` blocks of up to `max` bytes, or what fills half of the heap.
    pub(super) fn churn(self, blocks: u64, max: u64) -> Phase {
        let sizes = Sizes::LogUniform { min: 1, max: max.min(self.largest / 8).max(1) };
        let fitting = self.total.map_or(blocks, |total| total / 2 / (sizes.mean() as u64 + 32));
        Phase::new(Live::Blocks(blocks.min(fitting).max(1)), sizes)
    }
}
