//! Where each cell of a group stands against the best one.

use heapquake_driver::internal::median;
use heapquake_driver::{Estimator, Judgement, Metric, Run, Verdict};

/// Figures closer than this share are a tie, however steady their repeats were.
const TIE: f64 = 0.03;
/// Figures further apart than this share are no tie, however little their repeats can tell.
const NO_TIE: f64 = 0.2;
/// Where the throughput of most cells strays by more than this share between repeats, none leads.
const NOISY_SPREAD: f64 = 0.5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// It has the best figure, or one that is close and cannot be told from it.
    Leads,
    /// Its figure is well behind, but the repeats are too few or too noisy to be sure of that.
    Unsure,
    /// It is surely behind the best.
    Behind,
}

/// The lowest and the highest of a cell's repeats.
pub(crate) fn range(metric: Metric, run: &Run) -> Option<(f64, f64)> {
    let middle = metric.of(run)?;
    let repeats = run.counted_repeats().filter_map(|repeat| metric.of_repeat(repeat));
    Some(repeats.fold((middle, middle), |(low, high), value| (low.min(value), high.max(value))))
}

/// Half the range of a cell's throughput, as a share of its median.
pub(crate) fn spread(run: &Run) -> Option<f64> {
    let (low, high) = range(Metric::Throughput, run).filter(|_| run.counted_repeats().count() > 1)?;
    Some((high - low) / run.ops_per_second? / 2.0)
}

/// Whether the machine was too busy for these cells to be ranked.
pub(crate) fn is_too_noisy(group: &[&Run]) -> bool {
    let whole = group.iter().filter(|run| !run.stopped_at_budget);
    group.iter().any(|run| run.machine_was_busy)
        || median(whole.filter_map(|run| spread(run))).is_some_and(|usual| usual > NOISY_SPREAD)
}

/// Whether `run` may be ranked in its group. Turning requests down is quick and takes no memory, which is
/// no merit unless all must.
pub(super) fn may_be_ranked(metric: Metric, run: &Run, group: &[&Run]) -> bool {
    let all_fail = || group.iter().all(|run| run.verdict != Verdict::Pass || run.failed_allocations > 0);
    // A cell that stopped early has played other ops than the rest.
    let is_measured_whole = |other: &&Run| other.verdict == Verdict::Pass && !other.stopped_at_budget;
    if run.stopped_at_budget && (run.peak_rss_bytes.is_none() || group.iter().any(is_measured_whole)) {
        return false;
    }
    // Nor is it a merit to have been stopped before the workload reached its peak.
    let usual_peak =
        median(group.iter().filter(|run| run.verdict == Verdict::Pass).map(|run| run.peak_live_bytes as f64));
    // A trace's cell states the trace's own peak; its repeats have what was reached.
    let reached = median(run.repeats.iter().map(|repeat| repeat.peak_live_bytes as f64));
    let fell_short = reached.zip(usual_peak).is_some_and(|(own, usual)| run.stopped_at_budget && own < 0.8 * usual);
    if metric == Metric::Memory {
        run.failed_allocations == 0 && !fell_short && !run.live_bytes_strayed
    } else {
        run.failed_allocations == 0 || all_fail()
    }
}

/// The cells that may be ranked, the best first. There are none where the figures are noise.
pub(crate) fn standings<'r>(metric: Metric, group: &[&'r Run]) -> Vec<(&'r Run, Standing)> {
    let rankable = group.iter().copied().filter(|run| may_be_ranked(metric, run, group));
    let mut costs: Vec<(&Run, f64)> = rankable.filter_map(|run| Some((run, metric.cost(metric.of(run)?)))).collect();
    costs.sort_by(|one, other| one.1.total_cmp(&other.1));
    let Some(&(best, least_cost)) = costs.first().filter(|_| !is_too_noisy(group)) else { return Vec::new() };
    let estimator = Estimator::new().shared_among(costs.len() - 1);
    let standing = |run: &Run, cost: f64| {
        let verdict = estimator.interleaved_runs(metric, best, run).map(|ratio| ratio.judge(TIE));
        if verdict == Some(Judgement::Worse) && cost > least_cost * (1.0 + TIE) {
            Standing::Behind
        } else if cost > least_cost * (1.0 + NO_TIE) {
            Standing::Unsure
        } else {
            Standing::Leads
        }
    };
    costs.iter().map(|&(run, cost)| (run, standing(run, cost))).collect()
}
