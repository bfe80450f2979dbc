//! Recorded sizes, and the short distribution that stands for them.

use std::collections::BTreeMap;

use crate::call::IMPOSSIBLE_SIZE;

const BUCKETS_PER_DOUBLING: f64 = 8.0;
const MOST_VALUES: usize = 5;
/// A range stands for the sizes if its distribution and its mean are within this share of theirs.
const TOLERANCE: f64 = 0.08;

#[derive(Clone, Copy)]
struct Bucket {
    count: f64,
    bytes: f64,
    min: u64,
    max: u64,
}

impl Bucket {
    fn mean(self) -> f64 {
        self.bytes / self.count
    }

    fn merged(self, other: Self) -> Self {
        let (min, max) = (self.min.min(other.min), self.max.max(other.max));
        Self { count: self.count + other.count, bytes: self.bytes + other.bytes, min, max }
    }

    /// What is lost by merging the two, by Ward's measure on a logarithmic scale.
    fn merging_cost(self, other: Self) -> f64 {
        self.count * other.count / (self.count + other.count) * (self.mean() / other.mean()).ln().powi(2)
    }
}

#[derive(Default)]
pub(super) struct SizeHistogram(BTreeMap<u32, Bucket>);

/// A profile's `sizes`.
pub(super) enum Distribution {
    Range {
        name: &'static str,
        min: u64,
        max: u64,
    },
    /// Each size with its percentage.
    Values(Vec<(u64, f64)>),
}

impl SizeHistogram {
    /// `size` is not 0.
    pub(super) fn add(&mut self, size: u64) {
        let size = size.min(IMPOSSIBLE_SIZE);
        let one = Bucket { count: 1.0, bytes: size as f64, min: size, max: size };
        let number = ((size as f64).log2() * BUCKETS_PER_DOUBLING) as u32;
        self.0.entry(number).and_modify(|bucket| *bucket = bucket.merged(one)).or_insert(one);
    }

    pub(super) fn count(&self) -> f64 {
        self.0.values().map(|bucket| bucket.count).sum()
    }

    pub(super) fn bytes(&self) -> f64 {
        self.0.values().map(|bucket| bucket.bytes).sum()
    }

    pub(super) fn mean(&self) -> f64 {
        self.bytes() / self.count()
    }

    pub(super) fn max(&self) -> u64 {
        self.0.values().next_back().map_or(1, |bucket| bucket.max)
    }

    /// It has about the same mean.
    pub(super) fn distribution(&self) -> Distribution {
        let mut buckets: Vec<Bucket> = self.0.values().copied().collect();
        if buckets.len() > MOST_VALUES {
            let (min, max) = (buckets[0].min, self.max());
            let (low, high) = (min as f64, max as f64 + 1.0);
            if self.follows(|size| (size - low) / (high - low), low.midpoint(high)) {
                return Distribution::Range { name: "uniform", min, max };
            }
            if self.follows(|size| (size / low).ln() / (high / low).ln(), (high - low) / (high / low).ln()) {
                return Distribution::Range { name: "log-uniform", min, max };
            }
        }
        while buckets.len() > MOST_VALUES {
            let cost = |index: usize| buckets[index - 1].merging_cost(buckets[index]);
            let cheapest = (1..buckets.len()).min_by(|&one, &other| cost(one).total_cmp(&cost(other))).unwrap_or(1);
            let removed = buckets.remove(cheapest);
            buckets[cheapest - 1] = buckets[cheapest - 1].merged(removed);
        }
        let value = |bucket: Bucket| (bucket.mean().round() as u64, 100.0 * bucket.count / self.count());
        Distribution::Values(buckets.into_iter().map(value).collect())
    }

    /// Whether the sizes have that share below each size, and that mean.
    fn follows(&self, share_below: impl Fn(f64) -> f64, mean: f64) -> bool {
        let (count, mut below) = (self.count(), 0.0);
        let is_close = |bucket: &Bucket| {
            let before = below / count - share_below(bucket.min as f64);
            below += bucket.count;
            let after = below / count - share_below(bucket.max as f64 + 1.0);
            before.abs().max(after.abs()) < TOLERANCE
        };
        self.0.values().all(is_close) && (mean / self.mean() - 1.0).abs() < TOLERANCE
    }
}
