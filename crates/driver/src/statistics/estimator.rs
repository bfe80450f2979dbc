//! The one estimator behind every verdict on speed and memory.

use super::ratio::Ratio;
use super::summary::Summary;

/// Estimates how many times one side's cost is the other's, from rounds in which both were measured.
///
/// The interval is a confidence sequence: it holds at every number of rounds at once. So you may look after
/// each round, and stop when you have a verdict.
///
/// A round that lies far from the rest may be the machine's doing, or a rare cost of the subject. The interval
/// covers both readings: it reaches from the ratio in a typical round to the ratio over all rounds. The machine's
/// outliers fall on both sides alike and cancel. Once too many have fallen on one side for that, they count in full.
/// A cost that no round has met is beyond any estimator, so make each round long.
///
/// ```
/// use heapquake_driver::{Estimator, Judgement};
///
/// // The seconds of the old and the new code in each round, on a machine that is slowing down.
/// let rounds = [[1.00, 1.31], [1.12, 1.44], [1.25, 1.64], [1.41, 1.82], [1.60, 2.10]];
/// let time = Estimator::new().paired(rounds).unwrap();
/// assert!(time.low < 1.3 && 1.3 < time.high);
/// assert_eq!(time.judge(0.05), Judgement::Worse);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Estimator {
    risk: f64,
    costs_add_up: bool,
    worst_noise: f64,
}

impl Default for Estimator {
    fn default() -> Self {
        Self::new()
    }
}

impl Estimator {
    /// An estimator of costs that add up, such as times, with 95% confidence.
    pub fn new() -> Self {
        Self { risk: 0.05, costs_add_up: true, worst_noise: f64::INFINITY }
    }

    /// Sets the chance that the interval is ever wrong. The default is 0.05.
    #[must_use]
    pub fn risk(self, risk: f64) -> Self {
        Self { risk, ..self }
    }

    /// Divides the risk among this many intervals, so that they all hold together.
    #[must_use]
    pub fn shared_among(self, intervals: usize) -> Self {
        self.risk(self.risk / intervals.max(1) as f64)
    }

    /// Takes the figures as levels, such as percentiles, peaks or rates, whose sum means nothing. The ratio over all
    /// rounds is then their geometric mean, and not the ratio of their totals.
    #[must_use]
    pub fn levels(self) -> Self {
        Self { costs_add_up: false, ..self }
    }

    /// States that noise moves the logarithm of a round's ratio by at most this much on average, with tails that
    /// are no heavier than exponential. A gross difference then shows in a round or two, which otherwise give no
    /// interval.
    #[must_use]
    pub fn worst_noise(self, mean_deviation: f64) -> Self {
        Self { worst_noise: mean_deviation, ..self }
    }

    /// New over base, from rounds of `[base, new]`. Measure the two of a round close together and in varying order,
    /// so that the machine's drift falls on both.
    ///
    /// A round with a figure that is negative or not finite is left out. The result is `None` if no round is left.
    pub fn paired(self, rounds: impl IntoIterator<Item = [f64; 2]>) -> Option<Ratio> {
        let usable = rounds.into_iter().filter(|round| round.iter().all(is_usable));
        let [base, new] = positive(usable.map(|[base, new]| (base, new)).unzip())?;
        let logs: Vec<f64> = base.iter().zip(&new).map(|(base, new)| (new / base).ln()).collect();
        let overall = if self.costs_add_up { Summary::of_totals(&base, &new) } else { Summary::of(&logs) };
        Some(self.ratio(Summary::without_outliers(&logs), overall, range(&logs), logs.len()))
    }

    /// New over base, from figures that were not measured side by side. The interval knows nothing of what has
    /// changed between the two measurements: allow for that with [`Ratio::widened`].
    pub fn unpaired(self, base: impl IntoIterator<Item = f64>, new: impl IntoIterator<Item = f64>) -> Option<Ratio> {
        let sides =
            positive((base.into_iter().filter(is_usable).collect(), new.into_iter().filter(is_usable).collect()))?;
        let [base, new] = sides.map(|figures| {
            let logs: Vec<f64> = figures.iter().map(|figure| figure.ln()).collect();
            let overall = match self.costs_add_up {
                true => Summary::of_totals(&vec![1.0; figures.len()], &figures),
                false => Summary::of(&logs),
            };
            Side { typical: Summary::without_outliers(&logs), overall, range: range(&logs), count: logs.len() }
        });
        let range = [new.range[0] - base.range[1], new.range[1] - base.range[0]];
        Some(self.ratio(
            new.typical.minus(base.typical),
            new.overall.minus(base.overall),
            range,
            base.count.min(new.count),
        ))
    }

    /// `lowest` and `highest` are the extremes among the logarithms of the rounds' ratios.
    fn ratio(self, typical: Summary, overall: Summary, [lowest, highest]: [f64; 2], rounds: usize) -> Ratio {
        let overall_margin = overall.margin(self.risk);
        let outliers_are_one_sided = (overall.centre - typical.centre).abs() > overall_margin;
        let (centre, low, high) = if outliers_are_one_sided {
            (overall.centre, overall.centre - overall_margin, overall.centre + overall_margin)
        } else {
            let margin = typical.margin(self.risk);
            let [least, most] = range(&[typical.centre, overall.centre]);
            (typical.centre, least - margin, most + margin)
        };
        // With noise of that size, n rounds all err this far to one side with a chance of `risk / 2^(n + 1)`.
        // Over both sides and every n, those chances add up to `risk`.
        let common_error = self.worst_noise * (2.0 / self.risk).ln() / rounds as f64;
        Ratio::from_logs(centre, low.max(lowest - common_error), high.min(highest + common_error))
    }
}

/// One side of an unpaired comparison.
struct Side {
    typical: Summary,
    overall: Summary,
    range: [f64; 2],
    count: usize,
}

fn is_usable(figure: &f64) -> bool {
    (0.0..1e100).contains(figure)
}

fn range(values: &[f64]) -> [f64; 2] {
    [f64::min, f64::max].map(|extreme| values.iter().copied().reduce(extreme).unwrap_or_default())
}

/// Zero has no logarithm, so it becomes half of the least other figure. Returns `None` if a side is empty.
fn positive((base, new): (Vec<f64>, Vec<f64>)) -> Option<[Vec<f64>; 2]> {
    if base.is_empty() || new.is_empty() {
        return None;
    }
    let least = base.iter().chain(&new).copied().filter(|&figure| figure > 0.0).reduce(f64::min).unwrap_or(1.0);
    Some([base, new].map(|side| side.into_iter().map(|figure| figure.max(least / 2.0).max(1e-100)).collect()))
}
