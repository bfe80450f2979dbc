//! The heap's totals, from which `heapquake-malloc` answers `mallinfo2`.

use super::allocator::ThreadCached;
use super::segment::NOBODY;
use super::thread::{self, Local};

#[doc(hidden)]
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Statistics {
    /// The size of all segments that a thread's heap has.
    pub segment_bytes: usize,
    /// The size of the blocks in those segments.
    pub block_bytes: usize,
    /// The number of blocks that have a mapping of their own.
    pub huge_blocks: usize,
    /// The size of those mappings.
    pub huge_bytes: usize,
    /// The size of the mappings that are kept to be used again.
    pub spare_bytes: usize,
}

impl Statistics {
    fn gather(local: &Local) -> Self {
        let mut statistics = Self { block_bytes: local.bytes_in_all_pages(), ..Self::default() };
        local.pool.with(|lists| {
            statistics.spare_bytes = lists.spare_bytes.get();
            for mapping in lists.in_use.iter() {
                if mapping.owner.get() == NOBODY {
                    statistics.huge_blocks += 1;
                    statistics.huge_bytes += mapping.len.get();
                } else {
                    statistics.segment_bytes += mapping.len.get();
                }
            }
        });
        statistics
    }
}

impl ThreadCached {
    /// Only `heapquake-malloc` is meant to call this, so any release may change it.
    #[doc(hidden)]
    pub fn statistics(self) -> Statistics {
        thread::with_a_heap(|local| Some(Statistics::gather(local))).unwrap_or_default()
    }
}
