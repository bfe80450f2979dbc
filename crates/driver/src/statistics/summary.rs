//! The centre of some values, and how well it is known.

use super::sequence::critical_value;

/// An outlier lies further from the median than this many median deviations, or four normal deviations.
const OUTLIER_DEVIATIONS: f64 = 6.0;
/// A few rounds can agree closely by chance, so a logarithm that is this near the median is never an outlier.
const NEAR: f64 = 0.1;
/// Fewer values than this do not show what is usual.
const LEAST_FOR_OUTLIERS: usize = 5;
/// Rounds that agree exactly show a coarse instrument, so each is taken to be off by this share at least.
const LEAST_DEVIATION: f64 = 0.002;

/// The middle value, or the mean of the middle two.
pub fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    Some(values.get(values.len() / 2)?.midpoint(values[(values.len() - 1) / 2]))
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// An estimate of a logarithm. It is made from one value or more.
#[derive(Clone, Copy)]
pub(super) struct Summary {
    pub(super) centre: f64,
    /// The square of the standard error.
    variance: f64,
    freedom: f64,
}

impl Summary {
    pub(super) fn of(values: &[f64]) -> Self {
        let (centre, count) = (mean(values), values.len() as f64);
        let squares: f64 = values.iter().map(|value| (value - centre).powi(2)).sum();
        let variance = (squares / (count - 1.0).max(1.0)).max(LEAST_DEVIATION.powi(2));
        Self { centre, variance: variance / count, freedom: count - 1.0 }
    }

    pub(super) fn without_outliers(logs: &[f64]) -> Self {
        if logs.len() < LEAST_FOR_OUTLIERS {
            return Self::of(logs);
        }
        let middle = median(logs.iter().copied()).unwrap_or_default();
        let mut distances: Vec<f64> = logs.iter().map(|log| (log - middle).abs()).collect();
        distances.sort_by(f64::total_cmp);
        // Three quarters always stay. On a machine with two speeds the values form clusters, and the largest of
        // them would look precise by itself.
        let three_quarters = distances[logs.len() - 1 - logs.len() / 4];
        let reach = NEAR.max(OUTLIER_DEVIATIONS * median(distances).unwrap_or_default()).max(three_quarters);
        Self::of(&logs.iter().copied().filter(|log| (log - middle).abs() <= reach).collect::<Vec<_>>())
    }

    /// The logarithm of the sum of `new` over the sum of `base`, with its error by the delta method.
    pub(super) fn of_totals(base: &[f64], new: &[f64]) -> Self {
        let (base_mean, new_mean) = (mean(base), mean(new));
        let residuals: Vec<f64> = base.iter().zip(new).map(|(base, new)| new / new_mean - base / base_mean).collect();
        Self { centre: (new_mean / base_mean).ln(), ..Self::of(&residuals) }
    }

    /// The difference from an independent estimate, with Welch's degrees of freedom.
    pub(super) fn minus(self, other: Self) -> Self {
        let variance = self.variance + other.variance;
        let doubt = |side: Self| side.variance.powi(2) / side.freedom;
        Self { centre: self.centre - other.centre, variance, freedom: variance.powi(2) / (doubt(self) + doubt(other)) }
    }

    /// Half the width of the interval.
    pub(super) fn margin(self, risk: f64) -> f64 {
        critical_value(self.freedom, risk) * self.variance.sqrt()
    }
}
