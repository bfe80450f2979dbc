//! What changed between two results.

mod interval;

use heapquake_driver::{Results, Run, Verdict};
use interval::Estimate;
use serde::Serialize;

use crate::ranking::Metric;
use crate::words::{self, cell_name};

/// The chance that any interval of a whole comparison is wrong.
const RISK: f64 = 0.05;
/// Resident memory is counted in pages, by counters that lag.
const MEMORY_STEP: f64 = 256.0 * 1024.0;
const FIGURES: [(Metric, &str); 3] =
    [(Metric::Throughput, "throughput"), (Metric::P99, "p99"), (Metric::Memory, "peak memory")];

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
    pub(crate) interval: Option<[f64; 2]>,
    pub(crate) verdict: Judgement,
}

#[derive(Serialize)]
pub(crate) struct CellChange {
    pub(crate) name: String,
    pub(crate) regressed: bool,
    /// What happened to the cell as a whole.
    pub(crate) news: Option<String>,
    pub(crate) changes: Vec<Change>,
}

#[derive(Serialize)]
pub(crate) struct Changes {
    pub(crate) threshold: f64,
    pub(crate) warnings: Vec<String>,
    pub(crate) cells: Vec<CellChange>,
}

struct Judge {
    threshold: f64,
    /// For each interval.
    risk: f64,
    clock_step: f64,
}

/// How much a figure's logarithm differs between runs of the same code, beyond what their repeats
/// and the reference show. docs/measuring.md has the method.
fn unseen(metric: Metric, threads: usize) -> f64 {
    match (metric, threads) {
        (Metric::Memory, 1) => 0.01,
        (Metric::Memory, _) | (Metric::Throughput, 1) => 0.05,
        (Metric::Throughput, _) => 0.12,
        (_, 1) => 0.15,
        _ => 0.3,
    }
}

impl Judge {
    fn change(&self, (metric, figure): (Metric, &'static str), base: &Run, new: &Run) -> Option<Change> {
        let (before, after) = (metric.of(base)?, metric.of(new)?);
        let log_cost = |value: f64| metric.cost(value.max(1.0)).ln();
        let estimate = |run: &Run, whole: f64| {
            let repeats = run.repeats.iter().filter_map(|repeat| metric.of_repeat(repeat));
            Estimate::of(repeats.map(log_cost)).or_else(|| Estimate::of([log_cost(whole)]))
        };
        let (old, young) = (estimate(base, before)?, estimate(new, after)?);
        let shift = if metric == Metric::Throughput { old.mean - young.mean } else { young.mean - old.mean };

        // How much of the shift the machine's own speed could explain. It may explain none, or all
        // of that, so the interval covers both.
        let reference =
            |run: &Run| Estimate::of(run.repeats.iter().filter_map(|repeat| repeat.reference_ns).map(f64::ln));
        let slowed = reference(base).zip(reference(new)).map_or(0.0, |(old, young)| young.mean - old.mean);
        let (drift, step) = match metric {
            Metric::Throughput => (-slowed, 0.0),
            Metric::Memory => (0.0, MEMORY_STEP),
            _ => (slowed, self.clock_step),
        };
        let margin = old
            .margin(&young, unseen(metric, new.threads), self.risk)
            .map(|margin| margin + (step / before.max(after).max(1.0)).ln_1p());
        let interval =
            margin.map(|margin| [shift.min(shift - drift) - margin, shift.max(shift - drift) + margin].map(f64::exp));

        let (least, most) = (1.0 - self.threshold, 1.0 + self.threshold);
        let (rose, fell) = if metric == Metric::Throughput {
            (Judgement::Better, Judgement::Worse)
        } else {
            (Judgement::Worse, Judgement::Better)
        };
        let beyond = [shift, shift - drift].map(f64::exp);
        let verdict = match interval {
            Some([low, _]) if low > 1.0 && beyond.iter().all(|&ratio| ratio > most) => rose,
            Some([_, high]) if high < 1.0 && beyond.iter().all(|&ratio| ratio < least) => fell,
            Some([low, high]) if least <= low && high <= most => Judgement::NoChange,
            // Repeats that agree, on a figure that has not moved, leave only what no more repeats could remove.
            Some(_) if (least..=most).contains(&shift.exp()) && old.margin(&young, 1e-9, self.risk)? < most.ln() => {
                Judgement::NoChange
            }
            _ => Judgement::TooNoisy,
        };
        Some(Change { metric, figure, base: before, new: after, ratio: shift.exp(), interval, verdict })
    }

    fn cell(&self, base: Option<&Run>, new: Option<&Run>) -> Option<CellChange> {
        let verdicts = (base.map(|run| run.verdict), new.map(|run| run.verdict));
        let kinds = [base, new].map(|run| run.and_then(|run| run.fault.as_ref()).map(|fault| fault.kind));
        let now = new.map(words::in_a_few_words).unwrap_or_default();
        let (regressed, news) = match verdicts {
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
        };
        let changes = base
            .zip(new)
            .map(|(base, new)| FIGURES.into_iter().filter_map(|figure| self.change(figure, base, new)).collect());
        let changes: Vec<Change> = changes.unwrap_or_default();
        let regressed = regressed || changes.iter().any(|change| change.verdict == Judgement::Worse);
        (news.is_some() || !changes.is_empty()).then_some(CellChange {
            name: cell_name(new.or(base)?),
            regressed,
            news,
            changes,
        })
    }
}

/// The same cell in `others`. Unmeasured cells may differ in threads, which a check varies.
fn counterpart<'r>(run: &Run, others: &'r Results) -> Option<&'r Run> {
    let alike =
        || others.runs.iter().filter(|other| other.allocator == run.allocator && other.workload == run.workload);
    alike()
        .find(|other| other.threads == run.threads)
        .or_else(|| alike().next().filter(|_| others.harness.is_none() && run.ops_per_second.is_none()))
}

fn warnings(base: &Results, new: &Results, pairs: &[(Option<&Run>, Option<&Run>)]) -> Vec<String> {
    let mut warnings = Vec::new();
    if base.machine != new.machine {
        warnings.push(format!(
            "the machines differ, so a change may be theirs. Base: {:?}. New: {:?}.",
            base.machine, new.machine
        ));
    }
    if base.version != new.version {
        warnings.push(format!("the results come from Heapquake {} and {}.", base.version, new.version));
    }
    for (base, new) in pairs.iter().filter_map(|&(base, new)| base.zip(new)) {
        if base.definition != new.definition {
            warnings.push(format!(
                "the definition of the workload {} differs, or its seed or options do.",
                words::workload_name(new)
            ));
        }
        if base.verdict == Verdict::Pass
            && base.failed_allocations == 0
            && new.failed_allocations > 0
            && new.ops_per_second.is_some()
        {
            warnings.push(format!("{} now turns requests down, which flatters its figures.", cell_name(new)));
        }
    }
    warnings.dedup();
    warnings
}

pub(crate) fn compare(base: &Results, new: &Results, threshold: f64) -> Changes {
    let added = new.runs.iter().filter(|run| {
        !base.runs.iter().any(|old| counterpart(old, new).is_some_and(|found| std::ptr::eq(found, *run)))
    });
    let pairs: Vec<_> = base
        .runs
        .iter()
        .map(|run| (Some(run), counterpart(run, new)))
        .chain(added.map(|run| (None, Some(run))))
        .collect();
    let measured = pairs.iter().filter(|(base, new)| {
        base.and_then(|run| run.ops_per_second).and(new.and_then(|run| run.ops_per_second)).is_some()
    });
    let clock_step = [base, new]
        .iter()
        .filter_map(|results| results.harness)
        .map(|harness| harness.clock_step_ns)
        .fold(0.0, f64::max);
    // Bonferroni's correction: many cells must not add up to a false alarm.
    let judge = Judge { threshold, risk: RISK / (FIGURES.len() * measured.count().max(1)) as f64, clock_step };
    Changes {
        threshold,
        warnings: warnings(base, new, &pairs),
        cells: pairs.iter().filter_map(|&(base, new)| judge.cell(base, new)).collect(),
    }
}
