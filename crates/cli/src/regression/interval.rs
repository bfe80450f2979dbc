//! How far two sets of repeats differ, and how sure that is. All values are logarithms.

use statrs::distribution::{ContinuousCDF, StudentsT};

/// Freedom that is added to each side's own. Student's wide tails guard against repeats that agree
/// by chance, and `unseen` does most of that already.
const EXTRA_FREEDOM: f64 = 6.0;

/// A trimmed mean of costs with its squared standard error, after Yuen. The highest in five is left
/// out, because a shared machine spoils a repeat now and then, and never improves one.
pub(super) struct Estimate {
    pub(super) mean: f64,
    variance: f64,
    kept: f64,
}

impl Estimate {
    /// `None` with no values.
    pub(super) fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<f64> = values.into_iter().filter(|value| value.is_finite()).collect();
        values.sort_by(f64::total_cmp);
        let best = &values[..values.len() - values.len() / 5];
        let (&high, kept) = (best.last()?, best.len() as f64);
        let clamped = || values.iter().map(|value| value.min(high));
        let centre = clamped().sum::<f64>() / values.len() as f64;
        let variance = clamped().map(|value| (value - centre).powi(2)).sum::<f64>() / (kept * (kept - 1.0));
        Some(Self { mean: best.iter().sum::<f64>() / kept, variance, kept })
    }

    /// Half the width of the interval for the difference from `other`, which is wrong with a chance
    /// of `risk`. `unseen` is the deviation between whole runs, which their repeats cannot show.
    pub(super) fn margin(&self, other: &Self, unseen: f64, risk: f64) -> Option<f64> {
        let variance = self.variance + other.variance + unseen * unseen;
        // Welch and Satterthwaite. What is unseen is taken as known, and so costs no freedom.
        let doubt = |estimate: &Self| estimate.variance.powi(2) / (estimate.kept - 1.0 + EXTRA_FREEDOM);
        let freedom = variance.powi(2) / (doubt(self) + doubt(other));
        let distribution = StudentsT::new(0.0, 1.0, if freedom > 200.0 { 200.0 } else { freedom }).ok()?;
        Some(distribution.inverse_cdf(1.0 - risk / 2.0) * variance.sqrt())
    }
}

/// The trimmed mean of differences, such as those within pairs, after Tukey and McLaughlin.
pub(crate) struct Sample {
    pub(crate) mean: f64,
    error: f64,
    kept: usize,
}

impl Sample {
    /// Leaves the share `trim` out at each end. Returns `None` with no values.
    pub(crate) fn of(values: impl IntoIterator<Item = f64>, trim: f64) -> Option<Self> {
        let mut values: Vec<f64> = values.into_iter().filter(|value| value.is_finite()).collect();
        values.sort_by(f64::total_cmp);
        let cut = (values.len() as f64 * trim) as usize;
        let middle = &values[cut..values.len() - cut];
        let (&low, &high, kept) = (middle.first()?, middle.last()?, middle.len() as f64);
        let clamped = || values.iter().map(|value| value.clamp(low, high));
        let centre = clamped().sum::<f64>() / values.len() as f64;
        let error = (clamped().map(|value| (value - centre).powi(2)).sum::<f64>() / (kept * (kept - 1.0))).sqrt();
        Some(Self { mean: middle.iter().sum::<f64>() / kept, error, kept: middle.len() })
    }

    /// Half the width of the mean's interval, which is wrong with a chance of `risk`.
    pub(crate) fn margin(&self, risk: f64) -> Option<f64> {
        let distribution = StudentsT::new(0.0, 1.0, (self.kept - 1).min(200) as f64).ok()?;
        Some(distribution.inverse_cdf(1.0 - risk / 2.0) * self.error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_welchs_interval_with_the_extra_freedom() {
        let [one, other] = [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]].map(|values| Estimate::of(values).unwrap());
        // t(0.975, 16) is 2.1199, and the standard error is the root of 2/3.
        assert!((one.margin(&other, 0.0, 0.05).unwrap() - 1.7309).abs() < 1e-3);
    }

    #[test]
    fn one_spoilt_repeat_in_five_changes_nothing() {
        let [calm, spoilt] = [3.5, 900.0].map(|last| Estimate::of([1.0, 1.5, 2.0, 2.5, last]).unwrap());
        assert_eq!((calm.mean, calm.variance), (spoilt.mean, spoilt.variance));
    }

    #[test]
    fn a_sample_has_students_interval_and_ignores_its_ends() {
        // t(0.975, 2) is 4.3027, and the standard error is the root of 1/3.
        assert!((Sample::of([1.0, 2.0, 3.0], 0.0).unwrap().margin(0.05).unwrap() - 2.4841).abs() < 1e-3);
        assert_eq!(Sample::of([-900.0, 1.0, 2.0, 3.0, 50.0], 0.2).unwrap().mean, 2.0);
        assert_eq!(Sample::of([1.0], 0.2).unwrap().margin(0.05), None);
    }

    #[test]
    fn one_repeat_gives_no_interval() {
        let one = Estimate::of([1.0]).unwrap();
        assert_eq!(one.margin(&one, 0.1, 0.05), None);
    }
}
