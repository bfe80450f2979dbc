//! The figures of a trial, any of which can be its goal.

use anyhow::{Result, bail};
use heapquake_driver::internal::{median, show_size, three_digits};
use heapquake_driver::{Estimator, Ratio};

use super::result::{Figures, OutputMetric, Row, Trial};
use crate::words::{show_count, show_nanos};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Figure<'m> {
    Wall,
    Cpu,
    PageFaults,
    PeakMemory,
    KeptMemory,
    Output(&'m OutputMetric),
}

impl<'m> Figure<'m> {
    const MEASURED: [Self; 5] = [Self::Wall, Self::Cpu, Self::PageFaults, Self::PeakMemory, Self::KeptMemory];

    /// The figures that `trial` has, in the order of its table.
    pub(crate) fn all_of(trial: &'m Trial) -> Vec<Self> {
        let measured =
            Self::MEASURED.into_iter().filter(|&figure| figure != Self::KeptMemory || trial.idle_seconds.is_some());
        measured.chain(trial.metrics.iter().map(Self::Output)).collect()
    }

    /// The figure that `--goal` names.
    pub(crate) fn named(name: &str, metrics: &'m [OutputMetric]) -> Result<Self> {
        let all = || metrics.iter().map(Self::Output).chain(Self::MEASURED);
        let meant = match name.to_lowercase().as_str() {
            "wall" | "speed" => Some(Self::Wall),
            "rss" => Some(Self::PeakMemory),
            _ => None,
        };
        match all().find(|figure| figure.name().eq_ignore_ascii_case(name)).or(meant) {
            Some(figure) => Ok(figure),
            None => {
                let names: Vec<&str> = all().map(Self::name).collect();
                bail!("--goal {name}: expected one of {}, or the name of a --metric", names.join(", "))
            }
        }
    }

    /// What `--goal` calls it.
    pub(crate) fn name(self) -> &'m str {
        match self {
            Self::Wall => "time",
            Self::Cpu => "cpu",
            Self::PageFaults => "faults",
            Self::PeakMemory => "memory",
            Self::KeptMemory => "kept",
            Self::Output(metric) => &metric.name,
        }
    }

    pub(crate) fn title(self) -> &'m str {
        match self {
            Self::Wall => "wall time",
            Self::Cpu => "CPU time",
            Self::PageFaults => "page faults",
            Self::PeakMemory => "peak RSS",
            Self::KeptMemory => "kept RSS",
            Self::Output(metric) => &metric.name,
        }
    }

    pub(crate) fn higher_is_better(self) -> bool {
        matches!(self, Self::Output(metric) if metric.higher_is_better)
    }

    pub(super) fn is_memory(self) -> bool {
        matches!(self, Self::PeakMemory | Self::KeptMemory)
    }

    pub(crate) fn show(self, value: f64) -> String {
        match self {
            Self::Wall | Self::Cpu | Self::Output(OutputMetric { is_a_time: true, .. }) => show_nanos(1e9 * value),
            Self::PeakMemory | Self::KeptMemory => show_size(value as u64),
            Self::Output(_) if value < 0.1 && value > 0.0 => format!("{value:.2e}"),
            Self::Output(_) if value < 100.0 => three_digits(value),
            Self::PageFaults | Self::Output(_) => show_count(value),
        }
    }

    fn of_round(self, round: &Figures) -> Option<f64> {
        match self {
            Self::Wall => Some(round.wall_seconds),
            Self::Cpu => Some(round.cpu_seconds),
            Self::PageFaults => Some(round.page_faults as f64),
            Self::PeakMemory => Some(round.peak_rss_bytes as f64),
            Self::KeptMemory => round.kept_rss_bytes.map(|bytes| bytes as f64),
            Self::Output(metric) => round.metrics.get(&metric.name).copied(),
        }
    }

    pub(super) fn median(self, rounds: &[Figures]) -> Option<f64> {
        median(rounds.iter().filter_map(|round| self.of_round(round)))
    }

    /// This figure in `rounds` over that in `base`. The runs of one round saw the same machine, so they are paired.
    pub(super) fn estimate(self, estimator: Estimator, base: &[Figures], rounds: &[Figures]) -> Option<Ratio> {
        let pairs = base.iter().zip(rounds).filter_map(|(base, own)| Some([self.of_round(base)?, self.of_round(own)?]));
        let adds_up = matches!(self, Self::Wall | Self::Cpu | Self::PageFaults);
        if adds_up { estimator } else { estimator.levels() }.paired(pairs)
    }

    /// The median that `row` states, and its ratio to `system`.
    pub(crate) fn in_row(self, row: &Row) -> (Option<f64>, Option<Ratio>) {
        let ratios = &row.against_system;
        let count = |count: Option<u64>| count.map(|count| count as f64);
        match self {
            Self::Wall => (row.wall_seconds, ratios.wall),
            Self::Cpu => (row.cpu_seconds, ratios.cpu),
            Self::PageFaults => (count(row.page_faults), ratios.page_faults),
            Self::PeakMemory => (count(row.peak_rss_bytes), ratios.peak_rss),
            Self::KeptMemory => (count(row.kept_rss_bytes), ratios.kept_rss),
            Self::Output(metric) => (row.metrics.get(&metric.name).copied(), ratios.metrics.get(&metric.name).copied()),
        }
    }

    /// Turns a ratio of this figure into one of which less is better.
    pub(super) fn cost(self, ratio: Ratio) -> Ratio {
        if self.higher_is_better() { ratio.inverse() } else { ratio }
    }
}
