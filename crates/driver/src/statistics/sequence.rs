//! The width of a confidence sequence for a mean whose variance is unknown.
//!
//! This is the sequential t-test of Lai (1976). The evidence against a mean is a mixture of likelihood ratios that
//! does not depend on the scale of the values. For normal values it is a martingale under the true mean, so by
//! Ville's inequality the chance that it *ever* reaches `1 / risk` is at most `risk`.

/// The mixture's prior variances of the effect, in units of one round's variance. The small one serves hundreds
/// of rounds, and the large ones give an interval after three or four.
const PRIOR_VARIANCES: [f64; 3] = [0.5, 8.0, 128.0];

/// The evidence against a mean that lies `t` standard errors from the estimate.
fn evidence(t: f64, freedom: f64) -> f64 {
    let rounds = freedom + 1.0;
    let under = |prior: f64| {
        let spread = 1.0 + rounds * prior;
        ((freedom + t * t) / (freedom + t * t / spread)).powf(rounds / 2.0) / spread.sqrt()
    };
    PRIOR_VARIANCES.map(under).iter().sum::<f64>() / PRIOR_VARIANCES.len() as f64
}

/// How many standard errors the interval reaches on each side. It is infinite if the rounds are too few.
pub(super) fn critical_value(freedom: f64, risk: f64) -> f64 {
    let is_rejected = |t: f64| evidence(t, freedom) >= 1.0 / risk;
    let (mut low, mut high) = (1.0, 1e4);
    if freedom < 1.0 || !is_rejected(high) {
        return f64::INFINITY;
    }
    while high > 1.001 * low {
        let middle = f64::sqrt(low * high);
        if is_rejected(middle) {
            high = middle;
        } else {
            low = middle;
        }
    }
    high
}
