//! Splitting, coalescing and resizing, for any index and any store.

use core::alloc::Layout;
use core::marker::PhantomData;

use super::header::{
    FIRST, GRANULE, HEADER, Header, LARGEST_REQUEST, MAX_REGION, MIN_BLOCK, Span, footer_before, pack, unpack,
};
use super::index::{Aligned, Index, USED_BLOCKS, USED_GRANULES};
use super::store::Store;
use crate::error::SetupError;
use crate::inspect::{Block, Usage};

/// Blocks tile the region, no two free ones touch, and the index holds exactly the free ones.
pub(crate) struct Blocks<S, I> {
    pub(crate) store: S,
    index: PhantomData<I>,
}

/// The size of the block that holds `payload` bytes, if any heap could.
#[inline]
fn block_size(payload: usize) -> Option<usize> {
    let possible = (payload as u64) < LARGEST_REQUEST && payload <= isize::MAX as usize;
    possible.then(|| ((payload + HEADER + GRANULE - 1) & !(GRANULE - 1)).max(MIN_BLOCK))
}

impl<S: Store, I: Index> Blocks<S, I> {
    /// Makes the region one free block. The control words must be zero.
    pub(crate) fn format(store: S) -> Result<Self, SetupError> {
        if store.region().len() as u64 > MAX_REGION {
            return Err(SetupError::TooLarge(MAX_REGION));
        }
        let mut heap = Self::adopt(store);
        let end = heap.end();
        if end < FIRST + MIN_BLOCK {
            return Err(SetupError::TooSmall);
        }
        I::prepare(&mut heap.store);
        Header::used(0, 0).following_free(true).write(&mut heap.store, end);
        I::add(&mut heap.store, Span { at: FIRST, size: end - FIRST });
        Ok(heap)
    }

    /// Takes a store that was formatted earlier.
    #[inline]
    pub(crate) fn adopt(store: S) -> Self {
        Self { store, index: PhantomData }
    }

    /// The `at` of the closing block.
    pub(crate) fn end(&self) -> usize {
        self.store.region().len() & !(GRANULE - 1)
    }

    #[inline]
    pub(crate) fn allocate(&mut self, layout: Layout, tag: u32) -> Option<usize> {
        let size = block_size(layout.size())?;
        if layout.align() > GRANULE {
            return self.allocate_aligned(size, layout.align(), tag);
        }
        let found = I::find(&self.store, size)?;
        let size = self.take_front(found, size, I::least_rest(size));
        Header::used(size, tag).write(&mut self.store, found.at);
        self.account(pack(size), 1);
        Some(found.at)
    }

    #[inline(never)]
    fn allocate_aligned(&mut self, size: usize, align: usize, tag: u32) -> Option<usize> {
        let request = Aligned { size, align, base: self.store.region().span().start };
        let found = I::find_aligned(&self.store, request)?;
        let gap = request.gap(found.at);
        let size = self.take_front(found, gap + size, MIN_BLOCK) - gap;
        Header::used(size, tag).following_free(gap > 0).write(&mut self.store, found.at + gap);
        if gap > 0 {
            I::add(&mut self.store, Span { at: found.at, size: gap });
        }
        self.account(pack(size), 1);
        Some(found.at + gap)
    }

    /// Frees the used block `at`.
    #[inline]
    pub(crate) fn free(&mut self, at: usize) {
        self.free_with_header(at, Header::read(&self.store, at));
    }

    /// Like `free`, for a caller that has read the block's header already.
    #[inline(always)]
    pub(crate) fn free_with_header(&mut self, at: usize, header: Header) {
        self.account(pack(header.size()).wrapping_neg(), u32::MAX);
        self.release(Span { at, size: header.size() }, header.follows_free());
    }

    /// Makes the used block `at` hold `payload` bytes, if it and a free successor suffice.
    pub(crate) fn resize(&mut self, at: usize, payload: usize) -> bool {
        let Some(wanted) = block_size(payload) else { return false };
        let header = Header::read(&self.store, at);
        let size = header.size();
        let new_size = if wanted > size {
            let next = Header::read(&self.store, at + size);
            if !next.is_free() || size + next.size() < wanted {
                return false;
            }
            size + self.take_front(Span { at: at + size, size: next.size() }, wanted - size, MIN_BLOCK)
        } else if size - wanted >= MIN_BLOCK {
            self.release(Span { at: at + wanted, size: size - wanted }, false);
            wanted
        } else {
            return true;
        };
        Header::used(new_size, header.tag()).following_free(header.follows_free()).write(&mut self.store, at);
        self.account(pack(new_size).wrapping_sub(pack(size)), 0);
        true
    }

    /// Takes `size` bytes off a free block, or all of it if the rest is too small. Returns how many.
    #[inline(always)]
    fn take_front(&mut self, block: Span, size: usize, least_rest: usize) -> usize {
        let rest = Span { at: block.at + size, size: block.size - size };
        if rest.size >= least_rest {
            I::replace(&mut self.store, block, rest);
            size
        } else {
            I::remove(&mut self.store, block);
            Header::read(&self.store, block.end()).following_free(false).write(&mut self.store, block.end());
            block.size
        }
    }

    /// Makes `block` free, joined with its free neighbours.
    #[inline(always)]
    fn release(&mut self, block: Span, follows_free: bool) {
        let mut joined = block;
        let next_header = Header::read(&self.store, block.end());
        let next = Span { at: block.end(), size: next_header.size() };
        if next_header.is_free() {
            joined.size += next.size;
        } else {
            next_header.following_free(true).write(&mut self.store, next.at);
        }
        if follows_free {
            let size = footer_before(&self.store, block.at);
            let previous = Span { at: block.at - size, size };
            if S::HAS_TAGS {
                // The header stays inside the joined block, where a second free must not take it for a live one.
                Header::free(0).write(&mut self.store, block.at);
            }
            joined = Span { at: previous.at, size: joined.size + size };
            if next_header.is_free() {
                I::remove(&mut self.store, next);
            }
            I::replace(&mut self.store, previous, joined);
        } else if next_header.is_free() {
            I::replace(&mut self.store, next, joined);
        } else {
            I::add(&mut self.store, joined);
        }
    }

    /// Adds to the counters; a negative change is passed wrapped.
    #[inline]
    fn account(&mut self, granules: u32, blocks: u32) {
        const { assert!(USED_BLOCKS == USED_GRANULES + 1) };
        let granules = self.store.control(USED_GRANULES).wrapping_add(granules);
        let blocks = self.store.control(USED_BLOCKS).wrapping_add(blocks);
        self.store.set_control_pair(USED_GRANULES, [granules, blocks]);
    }

    /// Each block's `at` and header. It stops early at a header that cannot be right.
    pub(crate) fn headers(&self) -> impl Iterator<Item = (usize, Header)> {
        let (mut next, end) = (FIRST, self.end());
        core::iter::from_fn(move || {
            let (at, header) = (next, Header::read(&self.store, next));
            (MIN_BLOCK..=end - at).contains(&header.size()).then(|| {
                next += header.size();
                (at, header)
            })
        })
    }

    pub(crate) fn walk(&self, visit: &mut dyn FnMut(Block)) {
        for (at, header) in self.headers() {
            visit(Block::new(at - HEADER, header.size(), header.is_free()));
        }
    }

    pub(crate) fn usage(&self) -> Usage {
        self.usage_with(I::largest(&self.store))
    }

    /// Like `usage`, for a caller that finds the largest free block in its own way.
    pub(crate) fn usage_with(&self, largest_free: usize) -> Usage {
        let used = unpack(self.store.control(USED_GRANULES));
        Usage {
            used,
            free: (self.end() - FIRST).saturating_sub(used),
            largest_free,
            blocks: self.store.control(USED_BLOCKS) as usize,
        }
    }
}
