//! What changed between two results, or between two allocators.

pub(crate) mod interval;
pub(crate) mod paired;
pub(crate) mod stored;

use heapquake_driver::{Run, Verdict};
use serde::Serialize;

use crate::ranking::Metric;
use crate::words;

/// The chance that any interval of a whole comparison is wrong.
const RISK: f64 = 0.05;
/// Resident memory is counted in pages, by counters that lag.
const MEMORY_STEP: f64 = 256.0 * 1024.0;
const FIGURES: [(Metric, &str); 4] = [
    (Metric::Throughput, "throughput"),
    (Metric::P99, "p99"),
    (Metric::Memory, "peak memory"),
    (Metric::P999, "p99.9"),
];

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Outcome {
    Regression,
    NoRegression,
    CannotTell,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Judgement {
    Better,
    Worse,
    NoChange,
    TooNoisy,
}

impl Judgement {
    pub(crate) const ALL: [Self; 4] = [Self::Better, Self::Worse, Self::NoChange, Self::TooNoisy];

    pub(crate) fn words(self) -> &'static str {
        match self {
            Self::Better => "better",
            Self::Worse => "worse",
            Self::NoChange => "no change",
            Self::TooNoisy => "too noisy to tell",
        }
    }
}

/// One figure of one cell. Ratios are new over base.
#[derive(Serialize)]
pub(crate) struct Change {
    #[serde(skip)]
    pub(crate) metric: Metric,
    pub(crate) figure: &'static str,
    pub(crate) base: f64,
    pub(crate) new: f64,
    pub(crate) ratio: f64,
    /// The logarithm of the ratio, less what the machine's own speed may explain.
    #[serde(skip)]
    own_shift: f64,
    pub(crate) interval: Option<[f64; 2]>,
    pub(crate) verdict: Judgement,
}

#[derive(Serialize)]
pub(crate) struct CellChange {
    pub(crate) name: String,
    #[serde(skip)]
    allocator: String,
    /// Whether this entry stands for several cells together.
    #[serde(rename = "pooled")]
    pub(crate) is_pooled: bool,
    pub(crate) regressed: bool,
    /// What happened to the cell as a whole.
    pub(crate) news: Option<String>,
    pub(crate) changes: Vec<Change>,
}

#[derive(Serialize)]
pub(crate) struct Changes {
    pub(crate) verdict: Outcome,
    pub(crate) threshold: f64,
    pub(crate) warnings: Vec<String>,
    pub(crate) cells: Vec<CellChange>,
}

impl Change {
    /// The verdict on a `shift` of the logarithm, which is known to within `margin`. A gate asks only
    /// whether a figure has got worse, so an interval that rules that out is "no change".
    fn judged(metric: Metric, shift: f64, margin: Option<f64>, threshold: f64) -> Judgement {
        let cost = if metric == Metric::Throughput { -shift } else { shift };
        let limit = threshold.ln_1p();
        match margin {
            Some(margin) if cost > margin.max(limit) => Judgement::Worse,
            Some(margin) if -cost > margin.max(limit) => Judgement::Better,
            Some(margin) if cost + margin <= limit => Judgement::NoChange,
            _ => Judgement::TooNoisy,
        }
    }

    fn new(
        metric: Metric,
        figure: &'static str,
        [base, new]: [f64; 2],
        shift: f64,
        margin: Option<f64>,
        threshold: f64,
    ) -> Self {
        let interval = margin.map(|margin| [shift - margin, shift + margin].map(f64::exp));
        let verdict = Self::judged(metric, shift, margin, threshold);
        Self { metric, figure, base, new, ratio: shift.exp(), own_shift: shift, interval, verdict }
    }

    /// A change whose two figures are the geometric means of those of `changes`.
    fn pooled(
        metric: Metric,
        figure: &'static str,
        changes: &[&Self],
        shift: f64,
        margin: Option<f64>,
        threshold: f64,
    ) -> Self {
        let mean = |side: fn(&Self) -> f64| {
            (changes.iter().map(|change| side(change).max(1.0).ln()).sum::<f64>() / changes.len() as f64).exp()
        };
        Self::new(metric, figure, [mean(|change| change.base), mean(|change| change.new)], shift, margin, threshold)
    }
}

impl CellChange {
    /// Returns `None` if there is nothing to pool.
    fn pooled(name: String, changes: Vec<Change>) -> Option<Self> {
        let regressed = changes.iter().any(|change| change.verdict == Judgement::Worse);
        (!changes.is_empty()).then_some(Self {
            name,
            allocator: String::new(),
            is_pooled: true,
            regressed,
            news: None,
            changes,
        })
    }
}

impl Changes {
    fn new(threshold: f64, warnings: Vec<String>, cells: Vec<CellChange>) -> Self {
        // A pool can hide a loss in one cell, so each cell must be clear by itself.
        let mut figures = cells.iter().filter(|cell| !cell.is_pooled).flat_map(|cell| &cell.changes);
        let verdict = if cells.iter().any(|cell| cell.regressed) {
            Outcome::Regression
        } else if figures.any(|change| change.verdict == Judgement::TooNoisy) {
            Outcome::CannotTell
        } else {
            Outcome::NoRegression
        };
        Self { verdict, threshold, warnings, cells }
    }
}

/// Whether a cell's verdict has got worse, and what has happened to it. `None` if neither side ran it.
fn news_of(base: Option<&Run>, new: Option<&Run>) -> Option<(bool, Option<String>)> {
    let verdicts = (base.map(|run| run.verdict), new.map(|run| run.verdict));
    let kinds = [base, new].map(|run| run.and_then(|run| run.fault.as_ref()).map(|fault| fault.kind));
    let now = new.map(words::in_a_few_words).unwrap_or_default();
    Some(match verdicts {
        (Some(Verdict::Pass), Some(Verdict::Pass)) => (false, None),
        (Some(Verdict::Fail), Some(Verdict::Fail)) if kinds[0] == kinds[1] => {
            (false, Some(format!("still fails: {now}")))
        }
        (_, Some(Verdict::Fail)) => (true, Some(format!("new fault: {now}"))),
        (Some(Verdict::Fail), Some(Verdict::Pass)) => (false, Some("fixed: it now passes".to_owned())),
        (_, Some(Verdict::Pass)) => (false, Some("new: there is nothing to compare it with".to_owned())),
        (Some(Verdict::Pass | Verdict::Fail), None) => (true, Some("missing from the new result".to_owned())),
        (Some(Verdict::Pass | Verdict::Fail), _) => (true, Some(format!("missing: it is now {now}"))),
        _ => return None,
    })
}
