//! What the block layer asks of an index of free blocks.

use super::header::{GRANULE, MAX_REGION, MIN_BLOCK, Span, mark_free};
use super::store::Store;
use crate::error::Corruption;

/// Control words that the layer keeps. An index has those from `INDEX_WORDS` on.
pub(crate) const USED_GRANULES: usize = 0;
pub(crate) const USED_BLOCKS: usize = 1;
pub(crate) const INDEX_WORDS: usize = 2;

/// A request whose alignment is above the granule.
#[derive(Clone, Copy)]
pub(crate) struct Aligned {
    /// The block size wanted.
    pub(crate) size: usize,
    pub(crate) align: usize,
    /// The address of offset 0.
    pub(crate) base: usize,
}

impl Aligned {
    /// The bytes to skip in a block at `at`: none, or enough to stay behind as a free block.
    #[inline]
    pub(crate) fn gap(self, at: usize) -> usize {
        let gap = (self.base + at).wrapping_neg() & (self.align - 1);
        if gap == 0 || gap >= MIN_BLOCK { gap } else { gap + self.align }
    }

    #[inline]
    pub(crate) fn fits(self, block: Span) -> bool {
        self.size.saturating_add(self.gap(block.at)) <= block.size
    }

    /// A block this large fits wherever it starts, if there can be one.
    #[inline]
    pub(crate) fn sure_size(self) -> Option<usize> {
        self.size.checked_add(self.align + GRANULE).filter(|&size| (size as u64) < MAX_REGION)
    }
}

/// Vouches that an offset found in an index is a free block, which may then be read.
pub(crate) type Vouch<'a> = dyn FnMut(usize) -> Result<Span, Corruption> + 'a;

/// Finds free blocks. Its state is the control words and the first 16 bytes of each free block.
pub(crate) trait Index {
    /// Sets up the control words, which are zero.
    fn prepare(_store: &mut impl Store) {}

    /// A block is split for a request of `size` only if this much is left over.
    #[inline]
    fn least_rest(_size: usize) -> usize {
        MIN_BLOCK
    }

    fn insert(store: &mut impl Store, block: Span);

    fn remove(store: &mut impl Store, block: Span);

    /// Marks a block as free, and inserts it.
    #[inline(always)]
    fn add(store: &mut impl Store, block: Span) {
        mark_free(store, block);
        Self::insert(store, block);
    }

    /// Removes a block, and adds one that overlaps it.
    #[inline(always)]
    fn replace(store: &mut impl Store, old: Span, new: Span) {
        Self::remove(store, old);
        Self::add(store, new);
    }

    fn find(store: &impl Store, size: usize) -> Option<Span>;

    fn find_aligned(store: &impl Store, request: Aligned) -> Option<Span>;

    fn largest(store: &impl Store) -> usize;

    /// Checks the index's own invariants, and passes each entry to `vouch` once.
    fn verify(store: &impl Store, vouch: &mut Vouch) -> Result<(), Corruption>;
}

/// The first block in an index's order that fits `request`. `next` gives the next one that is large
/// enough. After some that cannot be aligned it skips ahead, which keeps the search logarithmic.
pub(super) fn first_aligned<I: Index>(
    store: &impl Store,
    request: Aligned,
    next: impl Fn(Span) -> Option<Span>,
) -> Option<Span> {
    const MISFITS: usize = 32;
    let mut large_enough = core::iter::successors(I::find(store, request.size), |&block| next(block));
    let fits = |block: &Span| request.fits(*block);
    let early = large_enough.by_ref().take(MISFITS).find(fits);
    early.or_else(|| I::find(store, request.sure_size()?)).or_else(|| large_enough.find(fits))
}
