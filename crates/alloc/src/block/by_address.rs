//! The first-fit index: a tree over addresses, of which each node knows the largest block below it.
//!
//! The tree has a fixed shape, so it lies in the control words and needs no balancing. A leaf stands
//! for a chunk of the heap, and has a bit for each place in it where a free block starts.

use super::header::{GRANULE, Span, mark_free, pack, unpack};
use super::index::{Aligned, INDEX_WORDS, Index, Vouch, first_aligned};
use super::store::{GROUP, Store};
use crate::error::{Corruption, ensure};

/// A chunk has a bit for each granule, in two words.
const CHUNK: usize = 64 * GRANULE;
const MAX_LEVELS: usize = 10;

/// Control words: the top level's number, where each level starts, and then the chunks' bits.
/// Level 0 has a word for each chunk, and each level above one for each `GROUP` words below.
const TOP: usize = INDEX_WORDS;
const STARTS: usize = TOP + 1;
const BITS: usize = (STARTS + MAX_LEVELS).next_multiple_of(GROUP);

pub(crate) struct ByAddress;

/// The words in each level of a heap of `len` bytes. The top one is a single group.
fn level_sizes(len: usize) -> impl Iterator<Item = usize> {
    let groups = |words: usize| words.max(1).next_multiple_of(GROUP);
    core::iter::successors(Some(groups(len.div_ceil(CHUNK))), move |&below| {
        (below > GROUP).then(|| groups(below / GROUP))
    })
}

#[inline]
fn start(store: &impl Store, level: usize) -> usize {
    store.control(STARTS + level) as usize
}

/// Flips the bit of the block `at`.
#[inline]
fn flip(store: &mut impl Store, at: usize) {
    let (word, bit) = (BITS + at / GRANULE / 32, at / GRANULE % 32);
    store.set_control(word, store.control(word) ^ 1 << bit);
}

/// The free blocks that start in the chunk of `from`, from there on.
#[inline]
fn starts_from(store: &impl Store, from: usize) -> impl Iterator<Item = usize> {
    let word = BITS + from / CHUNK * 2;
    let mut bits = (u64::from(store.control(word)) | u64::from(store.control(word + 1)) << 32)
        & u64::MAX << (from % CHUNK / GRANULE);
    core::iter::from_fn(move || {
        let bit = core::num::NonZero::new(bits)?.trailing_zeros() as usize;
        bits &= bits - 1;
        Some(from / CHUNK * CHUNK + bit * GRANULE)
    })
}

#[inline]
fn largest_in(group: [u32; GROUP]) -> u32 {
    group.into_iter().fold(0, u32::max)
}

/// A bit for each word of `group` that is at least `size`.
#[inline]
fn at_least(group: [u32; GROUP], size: u32) -> u32 {
    (0..GROUP).fold(0, |bits, index| bits | u32::from(group[index] >= size) << index)
}

/// Tells the tree that a block of `size` now starts in `chunk`.
#[inline]
fn raise(store: &mut impl Store, mut node: usize, size: u32) {
    for level in 0..=store.control(TOP) as usize {
        let word = start(store, level) + node;
        if store.control(word) >= size {
            return;
        }
        store.set_control(word, size);
        node /= GROUP;
    }
}

/// Works out the largest block in `chunk` anew, and in each node above for as long as that changes.
#[inline]
fn refresh(store: &mut impl Store, chunk: usize) {
    let in_chunk = starts_from(store, chunk * CHUNK).map(|at| pack(Span::read(store, at).size));
    let (mut node, mut largest) = (chunk, in_chunk.max().unwrap_or(0));
    for level in 0..=store.control(TOP) as usize {
        let word = start(store, level) + node;
        if store.control(word) == largest {
            return;
        }
        store.set_control(word, largest);
        // One by one: loading the group whole would have to wait for the store above.
        largest = (1..GROUP).map(|other| store.control(word ^ other)).fold(largest, u32::max);
        node /= GROUP;
    }
}

/// The first block of at least `size` below `node` of `level`, which has one.
#[inline]
fn descend(store: &impl Store, level: usize, mut node: usize, size: usize) -> Option<Span> {
    for level in (0..level).rev() {
        let group = store.control_group(start(store, level) + node * GROUP);
        node = node * GROUP + at_least(group, pack(size)).trailing_zeros() as usize;
    }
    first_in_chunk(store, node * CHUNK, size)
}

#[inline]
fn first_in_chunk(store: &impl Store, from: usize, size: usize) -> Option<Span> {
    starts_from(store, from).map(|at| Span::read(store, at)).find(|block| block.size >= size)
}

/// The first block of at least `size` that lies after `block`.
fn after(store: &impl Store, block: Span, size: usize) -> Option<Span> {
    let in_chunk =
        starts_from(store, block.at).skip(1).map(|at| Span::read(store, at)).find(|block| block.size >= size);
    in_chunk.or_else(|| {
        let mut node = block.at / CHUNK;
        for level in 0..=store.control(TOP) as usize {
            let group = store.control_group(start(store, level) + node / GROUP * GROUP);
            match at_least(group, pack(size)) >> (node % GROUP) >> 1 {
                0 => node /= GROUP,
                later => return descend(store, level, node + 1 + later.trailing_zeros() as usize, size),
            }
        }
        None
    })
}

impl ByAddress {
    pub(crate) fn control_words(len: usize) -> usize {
        BITS + 2 * level_sizes(len).next().unwrap_or(0) + level_sizes(len).sum::<usize>()
    }
}

impl Index for ByAddress {
    fn prepare(store: &mut impl Store) {
        let len = store.region().len();
        let mut start = BITS + 2 * level_sizes(len).next().unwrap_or(0);
        for (level, size) in level_sizes(len).enumerate() {
            store.set_control(TOP, level as u32);
            store.set_control(STARTS + level, start as u32);
            start += size;
        }
    }

    #[inline]
    fn insert(store: &mut impl Store, block: Span) {
        flip(store, block.at);
        raise(store, block.at / CHUNK, pack(block.size));
    }

    #[inline]
    fn remove(store: &mut impl Store, block: Span) {
        flip(store, block.at);
        refresh(store, block.at / CHUNK);
    }

    /// The new block goes in first, so that the nodes above both often need not change twice.
    #[inline]
    fn replace(store: &mut impl Store, old: Span, new: Span) {
        flip(store, old.at);
        mark_free(store, new);
        Self::insert(store, new);
        if new.size < old.size || new.at / CHUNK != old.at / CHUNK {
            refresh(store, old.at / CHUNK);
        }
    }

    #[inline]
    fn find(store: &impl Store, size: usize) -> Option<Span> {
        let top = store.control(TOP) as usize;
        let fitting = core::num::NonZero::new(at_least(store.control_group(start(store, top)), pack(size)))?;
        descend(store, top, fitting.trailing_zeros() as usize, size)
    }

    fn find_aligned(store: &impl Store, request: Aligned) -> Option<Span> {
        first_aligned::<Self>(store, request, |block| after(store, block, request.size))
    }

    fn largest(store: &impl Store) -> usize {
        unpack(largest_in(store.control_group(start(store, store.control(TOP) as usize))))
    }

    fn verify(store: &impl Store, vouch: &mut Vouch) -> Result<(), Corruption> {
        let top = store.control(TOP) as usize;
        (0..GROUP).try_for_each(|node| verify_node(store, top, node, vouch))
    }
}

/// A node that says that it has no block is not entered: a block hidden below it is then missing
/// from the index, which the caller notices.
fn verify_node(store: &impl Store, level: usize, node: usize, vouch: &mut Vouch) -> Result<(), Corruption> {
    let said = store.control(start(store, level) + node);
    if said == 0 {
        return Ok(());
    }
    let found = if level == 0 {
        starts_from(store, node * CHUNK).try_fold(0, |largest, at| Ok(pack(vouch(at)?.size).max(largest)))?
    } else {
        (node * GROUP..(node + 1) * GROUP).try_for_each(|child| verify_node(store, level - 1, child, vouch))?;
        largest_in(store.control_group(start(store, level - 1) + node * GROUP))
    };
    ensure(said == found, "a node is wrong about the largest block below it", node * CHUNK * GROUP.pow(level as u32))
}

#[cfg(all(test, feature = "std"))]
mod tests {
    use super::*;
    use crate::{FirstFit, Region, Strategy};

    #[test]
    fn the_self_check_finds_a_wrong_node_or_bit() {
        let mut heap = FirstFit::new(Region::anonymous(1 << 16).unwrap()).unwrap();
        for word in
            [BITS, start(&heap.0.blocks.store, 0), start(&heap.0.blocks.store, 1), start(&heap.0.blocks.store, 0) + 1]
        {
            let right = heap.0.blocks.store.control(word);
            heap.0.blocks.store.set_control(word, right ^ 8);
            assert!(heap.verify().is_err(), "word {word}");
            heap.0.blocks.store.set_control(word, right);
        }
    }
}
