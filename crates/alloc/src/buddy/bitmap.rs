//! A set of numbers that finds its next member in a few steps.

use crate::error::SetupError;
use crate::region::{Region, Table};

const MAX_LEVELS: usize = 11;

/// Level 0 has a bit for each number; each level above has a bit for each non-zero word below.
pub(super) struct Bitmap<'a> {
    words: Table<'a, u64>,
    /// Where each level starts in `words`. The top one is a single word.
    starts: [usize; MAX_LEVELS + 1],
    levels: usize,
}

impl<'a> Bitmap<'a> {
    /// An empty set for numbers below `bits`, with its memory taken from `region`.
    pub(super) fn new(region: &mut Region<'a>, mut bits: usize) -> Result<Self, SetupError> {
        let (mut starts, mut levels) = ([0; MAX_LEVELS + 1], 0);
        while levels == 0 || bits > 1 {
            bits = bits.div_ceil(64);
            starts[levels + 1] = starts[levels] + bits;
            levels += 1;
        }
        Ok(Self { words: region.take_table(starts[levels])?, starts, levels })
    }

    #[inline]
    pub(super) fn contains(&self, number: usize) -> bool {
        self.words[number / 64] >> (number % 64) & 1 != 0
    }

    // `insert` and `remove` touch every level: an early exit would be mispredicted.
    #[inline]
    pub(super) fn insert(&mut self, mut number: usize) {
        for &start in &self.starts[..self.levels] {
            self.words[start + number / 64] |= 1 << (number % 64);
            number /= 64;
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, mut number: usize) {
        let mut emptied = true;
        for &start in &self.starts[..self.levels] {
            let word = &mut self.words[start + number / 64];
            *word &= !(u64::from(emptied) << (number % 64));
            emptied = *word == 0;
            number /= 64;
        }
    }

    /// The smallest member that is at least `from`.
    #[inline]
    pub(super) fn next(&self, from: usize) -> Option<usize> {
        // A round number can start at the level where it is still a whole bit.
        let mut level = (from.trailing_zeros() as usize / 6).min(self.levels - 1);
        let mut number = from >> (6 * level);
        loop {
            let word = self.starts[level] + number / 64;
            if word >= self.starts[level + 1] {
                return None;
            }
            let above = self.words[word] >> (number % 64);
            if above != 0 {
                number += above.trailing_zeros() as usize;
                break;
            }
            (level, number) = (level + 1, number / 64 + 1);
            if level == self.levels {
                return None;
            }
        }
        for &start in self.starts[..level].iter().rev() {
            number = number * 64 + self.words[start + number].trailing_zeros() as usize;
        }
        Some(number)
    }

    /// The number of members, or `None` if a level disagrees with the one below.
    pub(super) fn checked_len(&self) -> Option<usize> {
        let level = |level: usize| &self.words[self.starts[level]..self.starts[level + 1]];
        let summarise = |words: &[u64]| words.iter().rev().fold(0, |bits, &word| bits << 1 | u64::from(word != 0));
        (1..self.levels)
            .all(|upper| level(upper - 1).chunks(64).map(summarise).eq(level(upper).iter().copied()))
            .then(|| count_ones(level(0)))
    }
}

pub(super) fn count_ones(words: &[u64]) -> usize {
    words.iter().filter(|&&word| word != 0).map(|word| word.count_ones() as usize).sum()
}
