//! One allocator's runs, and the row that they make.

use heapquake_driver::internal::Preload;
use heapquake_driver::{Estimator, Verdict};

use super::figure::Figure;
use super::result::{Figures, OutputMetric, Ratios, Row, Timeline};

pub(super) struct Candidate {
    pub(super) allocator: Preload,
    pub(super) rounds: Vec<Figures>,
    /// The memory over time in the first rounds.
    pub(super) timelines: Vec<Timeline>,
    pub(super) output_hashes: Vec<u64>,
    pub(super) failure: Option<String>,
}

impl Candidate {
    pub(super) fn new(allocator: Preload) -> Self {
        Self { allocator, rounds: Vec::new(), timelines: Vec::new(), output_hashes: Vec::new(), failure: None }
    }

    /// The timeline of the round whose peak is the middle one.
    fn usual_timeline(&self) -> Option<Timeline> {
        let mut timelines: Vec<(&Timeline, &Figures)> = self.timelines.iter().zip(&self.rounds).collect();
        timelines.sort_by_key(|(_, round)| round.peak_rss_bytes);
        timelines.get(timelines.len() / 2).map(|&(timeline, _)| timeline.clone())
    }
}

/// A row for each candidate. The first is `system`. For each figure, the intervals of all rows hold together.
pub(super) fn rows(candidates: &[Candidate], metrics: &[OutputMetric]) -> Vec<Row> {
    let estimator = Estimator::new().shared_among(candidates.len().saturating_sub(1));
    let row = |(index, candidate): (usize, &Candidate)| {
        let rounds = if candidate.failure.is_some() { &[] } else { &candidate.rounds[..] };
        let median = |figure: Figure| figure.median(rounds);
        let against = |figure: Figure| figure.estimate(estimator, &candidates[0].rounds, rounds).filter(|_| index > 0);
        let (verdict, reason) = match &candidate.failure {
            Some(failure) => (Verdict::Fail, Some(failure.as_str())),
            None if rounds.is_empty() => (Verdict::Skipped, Some("no round was finished")),
            None => (Verdict::Pass, None),
        };
        let outputs = || metrics.iter().map(|metric| (metric.name.clone(), Figure::Output(metric)));
        Row {
            allocator: candidate.allocator.name.clone(),
            verdict,
            reason: reason.map(str::to_owned),
            wall_seconds: median(Figure::Wall),
            cpu_seconds: median(Figure::Cpu),
            page_faults: median(Figure::PageFaults).map(|faults| faults as u64),
            peak_rss_bytes: median(Figure::PeakMemory).map(|bytes| bytes as u64),
            kept_rss_bytes: median(Figure::KeptMemory).map(|bytes| bytes as u64),
            metrics: outputs().filter_map(|(name, figure)| Some((name, median(figure)?))).collect(),
            against_system: Ratios {
                wall: against(Figure::Wall),
                cpu: against(Figure::Cpu),
                page_faults: against(Figure::PageFaults),
                peak_rss: against(Figure::PeakMemory),
                kept_rss: against(Figure::KeptMemory),
                metrics: outputs().filter_map(|(name, figure)| Some((name, against(figure)?))).collect(),
            },
            timeline: candidate.usual_timeline().filter(|_| !rounds.is_empty()),
            rounds: rounds.to_vec(),
        }
    };
    candidates.iter().enumerate().map(row).collect()
}
