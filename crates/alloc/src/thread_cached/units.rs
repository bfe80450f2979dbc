//! A bit for each unit of a segment.

use core::cell::Cell;
use core::ops::Range;

pub(super) const UNITS: usize = 512;
pub(super) const UNIT: usize = 16 << 10;
pub(super) const SEGMENT: usize = UNIT * UNITS;
const WORDS: usize = UNITS / 64;

pub(super) struct UnitSet([Cell<u64>; WORDS]);

/// Each word that `units` touches, with its bits in that word.
#[inline]
fn masks(units: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    let words = if units.is_empty() { 0..0 } else { units.start / 64..units.end.div_ceil(64) };
    words.map(move |word| {
        let (below, above) = (units.start.saturating_sub(word * 64), (word * 64 + 64).saturating_sub(units.end));
        (word % WORDS, (u64::MAX << below) & (u64::MAX >> above))
    })
}

impl UnitSet {
    #[inline]
    pub(super) fn insert(&self, units: Range<usize>) {
        masks(units).for_each(|(word, bits)| self.0[word].update(|old| old | bits));
    }

    #[inline]
    pub(super) fn remove(&self, units: Range<usize>) {
        masks(units).for_each(|(word, bits)| self.0[word].update(|old| old & !bits));
    }

    #[inline]
    pub(super) fn has_any(&self, units: Range<usize>) -> bool {
        masks(units).any(|(word, bits)| self.0[word].get() & bits != 0)
    }

    pub(super) fn copy_from(&self, other: &Self) {
        self.0.iter().zip(&other.0).for_each(|(own, other)| own.set(other.get()));
    }

    /// The first unit from `from` on that is in the set, or with `flip` all ones, that is not.
    #[inline]
    fn next(&self, from: usize, flip: u64) -> usize {
        let mut ignored = from % 64;
        for word in from / 64..WORDS {
            match (self.0[word].get() ^ flip) >> ignored {
                0 => ignored = 0,
                bits => return word * 64 + ignored + bits.trailing_zeros() as usize,
            }
        }
        UNITS
    }

    /// Where the run of members that starts at `from` ends.
    #[inline]
    pub(super) fn run_end(&self, from: usize) -> usize {
        self.next(from, u64::MAX)
    }

    /// Where the run of members that ends at `end` starts.
    #[inline]
    pub(super) fn run_start(&self, mut end: usize) -> usize {
        while end > 0 {
            let in_word = (end - 1) % 64 + 1;
            let ones = (self.0[(end - 1) / 64 % WORDS].get() << (64 - in_word)).leading_ones() as usize;
            end -= ones;
            if ones < in_word {
                break;
            }
        }
        end
    }

    #[inline]
    pub(super) fn runs(&self) -> impl Iterator<Item = Range<usize>> {
        let mut reached = 0;
        core::iter::from_fn(move || {
            let start = self.next(reached, 0);
            reached = self.run_end(start);
            (start < UNITS).then_some(start..reached)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use super::*;

    #[test]
    fn runs_are_found_across_words() {
        let set = UnitSet(Default::default());
        [0..3, 60..200, 256..320, 511..512].into_iter().for_each(|units| set.insert(units));
        set.remove(128..129);
        assert_eq!(set.runs().collect::<Vec<_>>(), [0..3, 60..128, 129..200, 256..320, 511..512]);
        assert_eq!([3, 128, 200, 201, 320, 512].map(|end| set.run_start(end)), [0, 60, 129, 201, 256, 511]);
        assert!(set.has_any(199..256) && !set.has_any(200..256) && !set.has_any(1..1));
    }
}
