//! What `compare` found. Its JSON form is what `--json` prints.

use heapquake_driver::{Judgement, Metric, Ratio, Run, Verdict};
use serde::Serialize;

use crate::words;

pub(super) const FIGURES: [Metric; 4] = [Metric::Throughput, Metric::P99, Metric::Memory, Metric::P999];
/// Resident memory is counted in pages, by counters that can lag by this much.
const MEMORY_STEP: f64 = 256.0 * 1024.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Outcome {
    Regression,
    NoRegression,
    CannotTell,
}

/// One figure of one cell. The ratio and its interval are new over base, as they were measured.
#[derive(Serialize)]
pub(crate) struct Change {
    #[serde(skip)]
    pub(crate) metric: Metric,
    pub(crate) figure: &'static str,
    pub(crate) base: f64,
    pub(crate) new: f64,
    pub(crate) ratio: f64,
    pub(crate) interval: Option<[f64; 2]>,
    pub(crate) verdict: Judgement,
    /// The instrument's step, if the change is beyond the threshold and counts as none only because of that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) allowance: Option<f64>,
    /// The same ratio as one of costs, and the threshold by which it was judged.
    #[serde(skip)]
    pub(super) cost: Ratio,
    #[serde(skip)]
    pub(super) threshold: f64,
}

#[derive(Serialize)]
pub(crate) struct CellChange {
    pub(crate) name: String,
    /// Whether this entry stands for several cells together.
    #[serde(rename = "pooled")]
    pub(crate) is_pooled: bool,
    pub(crate) regressed: bool,
    /// What happened to the cell as a whole.
    pub(crate) news: Option<String>,
    /// The share of the base's time and of the new one's that went to their own stalls, in long passes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) stalls: Option<[f64; 2]>,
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
    /// Judges the ratio of the two figures' costs. A change of one step of the instrument is never a verdict.
    pub(super) fn new(metric: Metric, [base, new]: [f64; 2], cost: Ratio, threshold: f64, clock_step: f64) -> Self {
        let (figure, step) = match metric {
            Metric::Throughput => ("throughput", 0.0),
            Metric::Memory => ("peak memory", MEMORY_STEP),
            // Readings are rounded to whole nanoseconds.
            Metric::P99 => ("p99", clock_step + 1.0),
            _ => ("p99.9", clock_step + 1.0),
        };
        let with_step = threshold.max(step / base.min(new).max(1.0));
        let verdict = cost.judge(with_step);
        let is_excused = verdict == Judgement::NoChange && cost.ratio.max(1.0 / cost.ratio) > 1.0 + threshold;
        let shown = if metric == Metric::Throughput { cost.inverse() } else { cost };
        Self {
            metric,
            figure,
            base,
            new,
            ratio: shown.ratio,
            interval: shown.is_bounded().then_some([shown.low, shown.high]),
            verdict,
            allowance: (is_excused && (new - base).abs() <= step).then_some(step),
            cost,
            threshold: with_step,
        }
    }
}

impl CellChange {
    /// A cell with its `changes`, and with what became of its verdict. Returns `None` if neither side ran it.
    pub(super) fn new(name: String, base: Option<&Run>, new: Option<&Run>, changes: Vec<Change>) -> Option<Self> {
        let (has_failed, news) = news_of(base, new)?;
        let judged = Self::pooled(name, changes);
        Some(Self { is_pooled: false, regressed: judged.regressed || has_failed, news, ..judged })
    }

    pub(super) fn pooled(name: String, changes: Vec<Change>) -> Self {
        let regressed = changes.iter().any(|change| change.verdict == Judgement::Worse);
        Self { name, is_pooled: true, regressed, news: None, stalls: None, changes }
    }
}

impl Changes {
    pub(super) fn new(threshold: f64, warnings: Vec<String>, cells: Vec<CellChange>) -> Self {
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
