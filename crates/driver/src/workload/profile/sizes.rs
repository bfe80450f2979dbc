//! Size distributions.

use crate::random::Random;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Sizes {
    Uniform {
        min: u64,
        max: u64,
    },
    LogUniform {
        min: u64,
        max: u64,
    },
    /// Each size with the sum of the weights up to its own.
    Weighted(Vec<(u64, f64)>),
}

impl Sizes {
    pub(crate) fn weighted(choices: impl IntoIterator<Item = (u64, f64)>) -> Self {
        let running = choices.into_iter().filter(|&(_, weight)| weight > 0.0).scan(0.0, |sum, (size, weight)| {
            *sum += weight;
            Some((size, *sum))
        });
        Self::Weighted(running.collect())
    }

    pub(crate) fn draw(&self, random: &mut Random) -> u64 {
        match *self {
            Self::Uniform { min, max } => random.between(min, max),
            Self::LogUniform { min, max } => {
                let ratio = (max + 1) as f64 / min as f64;
                ((min as f64 * ratio.powf(random.unit())) as u64).clamp(min, max)
            }
            Self::Weighted(ref choices) => {
                let point = random.unit() * choices[choices.len() - 1].1;
                choices[choices.partition_point(|&(_, sum)| sum <= point).min(choices.len() - 1)].0
            }
        }
    }

    pub(crate) fn max(&self) -> u64 {
        match *self {
            Self::Uniform { max, .. } | Self::LogUniform { max, .. } => max,
            Self::Weighted(ref choices) => choices.iter().map(|&(size, _)| size).max().unwrap_or(0),
        }
    }

    pub(crate) fn mean(&self) -> f64 {
        match *self {
            Self::LogUniform { min, max } if max > min => (max - min) as f64 / (max as f64 / min as f64).ln(),
            Self::Uniform { min, max } | Self::LogUniform { min, max } => (min + max) as f64 / 2.0,
            Self::Weighted(ref choices) => {
                let add = |(bytes, before), &(size, sum): &(u64, f64)| (bytes + size as f64 * (sum - before), sum);
                let (bytes, total) = choices.iter().fold((0.0, 0.0), add);
                bytes / total
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn draws_have_the_stated_mean_and_maximum() {
        let all = [
            Sizes::Uniform { min: 10, max: 30 },
            Sizes::LogUniform { min: 16, max: 1024 },
            Sizes::weighted([(8, 3.0), (999, 0.0), (100, 1.0)]),
        ];
        for sizes in all {
            let mut random = Random::new(1, 0);
            let draws: Vec<u64> = (0..100_000).map(|_| sizes.draw(&mut random)).collect();
            assert!((draws.iter().sum::<u64>() as f64 / 1e5 / sizes.mean() - 1.0).abs() < 0.02, "{sizes:?}");
            assert_eq!(draws.into_iter().max(), Some(sizes.max()));
        }
    }
}
