//! The TLSF index: doubly linked lists of similar sizes, found through two levels of bitmaps.

use super::header::{GRANULE, LARGEST_REQUEST, MIN_BLOCK, NONE, Span, pack, unpack};
use super::index::{Aligned, INDEX_WORDS, Index, Vouch};
use super::store::Store;
use crate::error::{Corruption, ensure};

/// Each doubling of size is a row of 32 bins.
const ROW_BITS: u32 = 5;
const ROW: usize = 1 << ROW_BITS;
const ROWS: usize = 28;

/// Control words: a bit for each row that has blocks, a bit for each such bin, and the list heads.
const ROW_MAP: usize = INDEX_WORDS;
const BIN_MAPS: usize = ROW_MAP + 1;
const HEADS: usize = BIN_MAPS + ROWS;

/// A free block's links. The head of a list has no previous block.
const NEXT: usize = 0;
const PREVIOUS: usize = 4;

pub(crate) struct Bins;

/// The bin whose sizes include `size`.
#[inline]
fn bin_of(size: usize) -> usize {
    let granules = pack(size);
    let shift = (granules | ROW as u32).ilog2() - ROW_BITS;
    (shift as usize * ROW) + (granules >> shift) as usize
}

#[inline]
fn head(store: &impl Store, bin: usize) -> usize {
    unpack(store.control(HEADS + bin))
}

/// Both links of a list's head, as one word: one access is checked, and journalled, in place of two.
#[inline]
fn links(next: u32) -> u64 {
    u64::from(next) << if cfg!(target_endian = "big") { 32 } else { 0 }
}

#[inline]
fn read_links(store: &impl Store, at: usize) -> (u32, u32) {
    let word: u64 = store.read(at);
    if cfg!(target_endian = "big") { ((word >> 32) as u32, word as u32) } else { (word as u32, (word >> 32) as u32) }
}

/// The first bin from `bin` on that has blocks.
#[inline]
fn first_filled(store: &impl Store, bin: usize) -> Option<usize> {
    let row = bin / ROW;
    let in_row = store.control(BIN_MAPS + row) >> (bin % ROW);
    if in_row != 0 {
        return Some(bin + in_row.trailing_zeros() as usize);
    }
    let rows = store.control(ROW_MAP) & (!1 << row);
    let row = core::num::NonZero::new(rows)?.trailing_zeros() as usize;
    Some(row * ROW + store.control(BIN_MAPS + row).trailing_zeros() as usize)
}

impl Bins {
    pub(crate) const CONTROL_WORDS: usize = HEADS + ROWS * ROW;

    /// The largest of the first `count` blocks in the highest bin. Any of them is within a 32nd of the largest of all.
    pub(crate) fn largest_among(store: &impl Store, count: usize) -> usize {
        let mut at = last_filled(store).map_or(NONE, |bin| head(store, bin));
        let mut largest = 0;
        for _ in 0..count {
            if at == NONE {
                break;
            }
            largest = largest.max(Span::read(store, at).size);
            at = unpack(store.read(at + NEXT));
        }
        largest
    }
}

impl Index for Bins {
    /// What is left of a block from the right bin is too small to be worth its upkeep.
    #[inline]
    fn least_rest(size: usize) -> usize {
        MIN_BLOCK + size / ROW
    }

    #[inline(always)]
    fn insert(store: &mut impl Store, block: Span) {
        let bin = bin_of(block.size);
        let (row, next) = (bin / ROW, store.control(HEADS + bin));
        store.write(block.at, links(next));
        store.write(unpack(next) + PREVIOUS, pack(block.at));
        store.set_control(HEADS + bin, pack(block.at));
        store.set_control(BIN_MAPS + row, store.control(BIN_MAPS + row) | 1 << (bin % ROW));
        store.set_steady_control(ROW_MAP, store.control(ROW_MAP) | 1 << row);
    }

    #[inline(always)]
    fn remove(store: &mut impl Store, block: Span) {
        let (next, previous) = read_links(store, block.at);
        store.write(unpack(next) + PREVIOUS, previous);
        if unpack(previous) != NONE {
            store.write(unpack(previous) + NEXT, next);
            return;
        }
        // Whether a bin empties cannot be predicted, so the maps are updated without a branch.
        let bin = bin_of(block.size);
        let row = bin / ROW;
        let bins = store.control(BIN_MAPS + row) & !(u32::from(next == 0) << (bin % ROW));
        store.set_control(HEADS + bin, next);
        store.set_control(BIN_MAPS + row, bins);
        store.set_steady_control(ROW_MAP, store.control(ROW_MAP) & !(u32::from(bins == 0) << row));
    }

    #[inline(always)]
    fn find(store: &impl Store, size: usize) -> Option<Span> {
        // Every block fits from the bin after that of the next smaller size.
        if let Some(bin) = first_filled(store, bin_of(size - GRANULE) + 1) {
            return Some(Span::read(store, head(store, bin)));
        }
        // The request's own bin may still serve it, as when it asks for the whole heap.
        let at = head(store, bin_of(size));
        (at != NONE).then(|| Span::read(store, at)).filter(|block| block.size >= size)
    }

    fn find_aligned(store: &impl Store, request: Aligned) -> Option<Span> {
        let fitting = |block: &Span| request.fits(*block);
        let snug = Self::find(store, request.size)?;
        let sure = || Self::find(store, request.sure_size().filter(|&size| size as u64 <= LARGEST_REQUEST)?);
        let largest = || last_filled(store).map(|bin| Span::read(store, head(store, bin)));
        Some(snug).filter(fitting).or_else(sure).or_else(|| largest().filter(fitting))
    }

    fn largest(store: &impl Store) -> usize {
        Self::largest_among(store, usize::MAX)
    }

    fn verify(store: &impl Store, vouch: &mut Vouch) -> Result<(), Corruption> {
        let mut rows = 0;
        for bin in 0..ROWS * ROW {
            let (mut previous, mut at) = (NONE, head(store, bin));
            let marked = store.control(BIN_MAPS + bin / ROW) >> (bin % ROW) & 1;
            ensure((marked == 1) == (at != NONE), "a bin's bit differs from its list", at)?;
            rows |= marked << (bin / ROW);
            while at != NONE {
                ensure(bin_of(vouch(at)?.size) == bin, "a free block is in the wrong bin", at)?;
                ensure(unpack(store.read(at + PREVIOUS)) == previous, "a back link is wrong", at)?;
                (previous, at) = (at, unpack(store.read(at + NEXT)));
            }
        }
        ensure(store.control(ROW_MAP) == rows, "a row's bit differs from its bins", 0)
    }
}

fn last_filled(store: &impl Store) -> Option<usize> {
    let row = store.control(ROW_MAP).checked_ilog2()? as usize;
    Some(row * ROW + store.control(BIN_MAPS + row).checked_ilog2()? as usize)
}
