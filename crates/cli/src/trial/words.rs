//! The table of `try`, the same in the terminal and in every report.

use heapquake_driver::Verdict;
use heapquake_driver::internal::show_size;

use super::{Ratio, Row, Trial};
use crate::words::{plural, show_count, show_nanos};

pub(crate) const TRIAL_TITLES: [&str; 5] = ["allocator", "wall time", "CPU time", "page faults", "peak RSS"];

fn show_ratio(Ratio { ratio, low, high }: Ratio) -> String {
    let percent = (100.0 * ((high / low).sqrt() - 1.0)).ceil();
    // The interval is a factor on either side, which a percentage describes well only while it is small.
    match percent {
        ..=25.0 => format!("{ratio:.2}× ±{percent:.0}%"),
        ..100.0 => format!("{ratio:.2}× {low:.2}-{high:.2}"),
        _ => format!("{ratio:.2}× unsure"),
    }
}

/// Each figure under [`TRIAL_TITLES`] with its ratio to `system`, or else words in their place.
pub(crate) fn trial_figures(row: &Row) -> Result<[(String, String); 4], String> {
    let reason = row.reason.as_deref().unwrap_or_default();
    match row.verdict {
        Verdict::Pass => {}
        Verdict::Fail => return Err(format!("FAIL: {reason}")),
        _ => return Err(format!("skipped: {reason}")),
    }
    let time = |seconds: f64| show_nanos(1e9 * seconds);
    let ratios = &row.against_system;
    let figures = [
        (row.wall_seconds.map(time), ratios.wall),
        (row.cpu_seconds.map(time), ratios.cpu),
        (row.page_faults.map(|faults| show_count(faults as f64)), ratios.page_faults),
        (row.peak_rss_bytes.map(show_size), ratios.peak_rss),
    ];
    Ok(figures
        .map(|(figure, ratio)| (figure.unwrap_or_else(|| "-".to_owned()), ratio.map(show_ratio).unwrap_or_default())))
}

pub(crate) fn trial_legend(trial: &Trial) -> String {
    format!(
        "Medians of {}. With each is its ratio to system in the same round, where lower is better, and the 95% \
         interval of that, or `unsure` if it is over twofold either way. CPU time, page faults and memory are those of the program and all its children.",
        plural(trial.runs.first().map_or(0, |row| row.rounds.len()), "interleaved round")
    )
}
