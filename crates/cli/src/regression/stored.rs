//! Judging two results that were measured apart.

use heapquake_driver::{Results, Run, Verdict};

use super::interval::{Estimate, Sample};
use super::{CellChange, Change, Changes, FIGURES, Judgement, MEMORY_STEP, RISK, news_of};
use crate::ranking::Metric;
use crate::words::{self, cell_name, plural};

struct Judge {
    threshold: f64,
    /// The chance that any one interval is wrong.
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

/// The factor beyond which no noise explains a change, so that judging it needs no repeats.
fn gross_change(metric: Metric, base: &Run, new: &Run) -> f64 {
    // One interruption can be most of a very short pass.
    let is_very_short = [base, new].iter().all(|run| (1..10_000).contains(&run.ops));
    match metric {
        Metric::Memory => 2.0,
        _ if is_very_short => 1000.0,
        Metric::Throughput => 3.0,
        Metric::P99 => 10.0,
        _ => 30.0,
    }
}

/// The part of `shift` that the machine's `drift` cannot explain.
fn unexplained(shift: f64, drift: f64) -> f64 {
    let corrected = shift - drift;
    if shift * corrected <= 0.0 {
        0.0
    } else if shift.abs() < corrected.abs() {
        shift
    } else {
        corrected
    }
}

impl Judge {
    /// The far tail moves by half from run to run, so it is judged more coarsely.
    fn threshold_for(&self, metric: Metric) -> f64 {
        if metric == Metric::P999 { 5.0 * self.threshold } else { self.threshold }
    }

    /// One figure over all of an allocator's cells, which can show what no single one does.
    fn pooled(&self, (metric, figure): (Metric, &'static str), cells: &[&CellChange]) -> Option<Change> {
        let changes: Vec<&Change> =
            cells.iter().flat_map(|cell| &cell.changes).filter(|change| change.metric == metric).collect();
        let sample = Sample::of(changes.iter().map(|change| change.own_shift), 0.0)?;
        // What differs between whole runs falls on all cells alike, so no number of cells removes it.
        let margin = sample.margin(self.risk)?.hypot(2.0 * unseen(metric, 1));
        let threshold = self.threshold_for(metric);
        Some(Change::pooled(metric, figure, &changes, sample.mean, Some(margin), threshold))
    }

    fn change(&self, (metric, figure): (Metric, &'static str), base: &Run, new: &Run) -> Option<Change> {
        let (before, after) = (metric.of(base)?, metric.of(new)?);
        let log_cost = |value: f64| metric.cost(value.max(1.0)).ln();
        let estimate = |run: &Run, whole: f64| {
            let repeats = run.repeats.iter().filter_map(|repeat| metric.of_repeat(repeat));
            Estimate::of(repeats.map(log_cost)).or_else(|| Estimate::of([log_cost(whole)]))
        };
        let (base_cost, new_cost) = (estimate(base, before)?, estimate(new, after)?);
        let shift =
            if metric == Metric::Throughput { base_cost.mean - new_cost.mean } else { new_cost.mean - base_cost.mean };

        // How much of the shift the machine's own speed could explain. It may explain none, or all
        // of that, so the interval covers both.
        let reference =
            |run: &Run| Estimate::of(run.repeats.iter().filter_map(|repeat| repeat.reference_ns).map(f64::ln));
        let slowed = reference(base).zip(reference(new)).map_or(0.0, |(base, new)| new.mean - base.mean);
        let (drift, step) = match metric {
            Metric::Throughput => (-slowed, 0.0),
            Metric::Memory => (0.0, MEMORY_STEP),
            _ => (slowed, self.clock_step),
        };
        let margin = base_cost
            .margin(&new_cost, unseen(metric, new.threads), self.risk)
            .map(|margin| margin + (step / before.max(after).max(1.0)).ln_1p());
        let interval =
            margin.map(|margin| [shift.min(shift - drift) - margin, shift.max(shift - drift) + margin].map(f64::exp));

        let threshold = self.threshold_for(metric);
        let most = 1.0 + threshold;
        let least = if metric == Metric::P999 { 1.0 / most } else { 1.0 - threshold };
        let (rose, fell) = if metric == Metric::Throughput {
            (Judgement::Better, Judgement::Worse)
        } else {
            (Judgement::Worse, Judgement::Better)
        };
        let ratios = [shift, shift - drift].map(f64::exp);
        let gross = Some(gross_change(metric, base, new)).filter(|_| (after - before).abs() > 4.0 * step);
        let verdict = match interval {
            _ if gross.is_some_and(|gross| ratios.iter().all(|&ratio| ratio > gross)) => rose,
            _ if gross.is_some_and(|gross| ratios.iter().all(|&ratio| ratio < 1.0 / gross)) => fell,
            Some([low, _]) if low > 1.0 && ratios.iter().all(|&ratio| ratio > most) => rose,
            Some([_, high]) if high < 1.0 && ratios.iter().all(|&ratio| ratio < least) => fell,
            Some([low, high]) if least <= low && high <= most => Judgement::NoChange,
            // Repeats that agree, on a figure that has not moved, leave only what no more repeats could remove.
            Some(_)
                if (least..=most).contains(&shift.exp())
                    && base_cost.margin(&new_cost, 1e-9, self.risk)? < most.ln() =>
            {
                Judgement::NoChange
            }
            _ => Judgement::TooNoisy,
        };
        let own_shift = unexplained(shift, drift);
        Some(Change { metric, figure, base: before, new: after, ratio: shift.exp(), own_shift, interval, verdict })
    }

    fn cell(&self, base: Option<&Run>, new: Option<&Run>) -> Option<CellChange> {
        let (regressed, news) = news_of(base, new)?;
        let changes: Vec<Change> = match (base, new) {
            (Some(base), Some(new)) => {
                FIGURES.into_iter().filter_map(|figure| self.change(figure, base, new)).collect()
            }
            _ => Vec::new(),
        };
        let regressed = regressed || changes.iter().any(|change| change.verdict == Judgement::Worse);
        (news.is_some() || !changes.is_empty()).then_some(CellChange {
            name: cell_name(new.or(base)?),
            allocator: new.or(base)?.allocator.clone(),
            is_pooled: false,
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
    if base.method != new.method && base.harness.is_some() && new.harness.is_some() {
        warnings.push(format!(
            "the results were measured by different methods, {} and {}, so a change may be the method's.",
            base.method, new.method
        ));
    }
    if base.runs.iter().chain(&new.runs).any(|run| run.machine_was_busy) {
        warnings.push("the machine was busy during a run, so a change may be its load's.".to_owned());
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
    let is_measured = |run: Option<&Run>| run.is_some_and(|run| run.ops_per_second.is_some());
    let measured = pairs.iter().filter(|&&(base, new)| is_measured(base) && is_measured(new));
    let clock_step = [base, new]
        .iter()
        .filter_map(|results| results.harness)
        .map(|harness| harness.clock_step_ns)
        .fold(0.0, f64::max);
    // Bonferroni's correction: many cells must not add up to a false alarm.
    let judge = Judge { threshold, risk: RISK / (FIGURES.len() * measured.count().max(1)) as f64, clock_step };
    let mut cells: Vec<CellChange> = pairs.iter().filter_map(|&(base, new)| judge.cell(base, new)).collect();
    let by_allocator = crate::ranking::grouped(new, |run| &run.allocator);
    let pool_judge = Judge { risk: RISK / (FIGURES.len() * by_allocator.len().max(1)) as f64, ..judge };
    let pool = |runs: &Vec<&Run>| {
        let own: Vec<&CellChange> =
            cells.iter().filter(|cell| cell.allocator == runs[0].allocator && !cell.changes.is_empty()).collect();
        let changes: Vec<Change> = FIGURES.into_iter().filter_map(|figure| pool_judge.pooled(figure, &own)).collect();
        CellChange::pooled(format!("{}, its {} pooled", runs[0].allocator, plural(own.len(), "cell")), changes)
    };
    let pools: Vec<CellChange> = by_allocator.iter().filter_map(pool).collect();
    cells.extend(pools);
    Changes::new(threshold, warnings(base, new, &pairs), cells)
}
