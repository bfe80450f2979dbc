//! A ratio with its interval, and the verdict on it.

use serde::{Deserialize, Serialize};

/// One figure over another, with an interval for the true value. An [`Estimator`](crate::Estimator) makes it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ratio {
    /// The best estimate.
    pub ratio: f64,
    /// The lower end of the interval.
    pub low: f64,
    /// The upper end of the interval.
    pub high: f64,
}

/// What a ratio of costs says of the new side.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Judgement {
    /// It surely costs less, and the estimate is beyond the threshold.
    Better,
    /// It surely costs more, and the estimate is beyond the threshold.
    Worse,
    /// It is not better, and a loss beyond the threshold is ruled out.
    NoChange,
    /// The rounds so far do not rule such a loss out.
    TooNoisy,
}

impl Ratio {
    /// An interval ends at most this far from its estimate, as a logarithm, so that it can be stored as JSON.
    const WIDEST: f64 = 10.0;

    pub(super) fn from_logs(centre: f64, low: f64, high: f64) -> Self {
        let low = low.clamp(centre - Self::WIDEST, centre);
        let high = high.clamp(centre, centre + Self::WIDEST);
        Self { ratio: centre.exp(), low: low.exp(), high: high.exp() }
    }

    /// Whether there were enough rounds for an interval. If not, its ends are 22,000 times from the estimate.
    pub fn is_bounded(self) -> bool {
        (self.high / self.low).ln() < Self::WIDEST
    }

    /// The other side over this one. It turns a ratio of speeds into one of costs, and back.
    #[must_use]
    pub fn inverse(self) -> Self {
        Self { ratio: 1.0 / self.ratio, low: 1.0 / self.high, high: 1.0 / self.low }
    }

    /// The same estimate, with an interval that also allows for an error of this `factor` in either direction.
    #[must_use]
    pub fn widened(self, factor: f64) -> Self {
        let factor = factor.max(1.0 / factor);
        Self { ratio: self.ratio, low: self.low / factor, high: self.high * factor }
    }

    /// The verdict on a ratio of costs, such as times. A `threshold` of 0.05 means that 5% does not matter.
    pub fn judge(self, threshold: f64) -> Judgement {
        let limit = 1.0 + threshold;
        if self.low > 1.0 && self.ratio > limit {
            Judgement::Worse
        } else if self.high < 1.0 && self.ratio < 1.0 / limit {
            Judgement::Better
        } else if self.high <= limit {
            Judgement::NoChange
        } else {
            Judgement::TooNoisy
        }
    }
}
