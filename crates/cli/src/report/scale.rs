//! A vertical axis: linear from zero, or logarithmic where the figures lie far apart.

use std::ops::Range;

use heapquake_driver::Metric;

/// Figures that differ by more than this factor get a logarithmic axis.
const WIDEST_LINEAR: f64 = 20.0;

/// Maps figures to places, at whose round values the labels are round too.
pub(super) enum Scale {
    Linear {
        unit: f64,
        top: f64,
    },
    /// The ends are exponents of `base`.
    Logarithmic {
        base: f64,
        bottom: f64,
        top: f64,
    },
}

impl Scale {
    /// `None` if no figure is positive and finite.
    pub(super) fn fitting(figures: impl Iterator<Item = f64>, metric: Metric) -> Option<Self> {
        let (low, high) = super::charts::bounds(figures)?;
        let is_bytes = metric == Metric::Memory;
        Some(if high > WIDEST_LINEAR * low {
            let base = if is_bytes { 4.0 } else { 10.0 };
            Self::Logarithmic { base, bottom: low.log(base).floor(), top: high.log(base).ceil() }
        } else {
            let unit = if is_bytes { 1024f64.powf((high.log2() / 10.0).floor().max(0.0)) } else { 1.0 };
            Self::Linear { unit, top: 1.05 * high / unit }
        })
    }

    pub(super) fn range(&self) -> Range<f64> {
        match *self {
            Self::Linear { top, .. } => 0.0..top,
            Self::Logarithmic { bottom, top, .. } => bottom..top + 1e-6,
        }
    }

    /// The most labels that it should have.
    pub(super) fn labels(&self) -> usize {
        match *self {
            Self::Linear { .. } => 6,
            Self::Logarithmic { bottom, top, .. } => (top - bottom) as usize + 1,
        }
    }

    /// A figure that is off the scale is put at its edge.
    pub(super) fn place(&self, figure: f64) -> f64 {
        let Range { start, end } = self.range();
        match *self {
            Self::Linear { unit, .. } => (figure / unit).max(start).min(end),
            Self::Logarithmic { base, .. } => figure.log(base).max(start).min(end),
        }
    }

    pub(super) fn value_at(&self, place: f64) -> f64 {
        match *self {
            Self::Linear { unit, .. } => place * unit,
            Self::Logarithmic { base, .. } => base.powf(place).round(),
        }
    }
}
