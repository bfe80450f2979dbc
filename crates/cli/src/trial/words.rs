//! The table of `try`, the same in the terminal and in every report.

use heapquake_driver::{Ratio, Verdict};

use super::figure::Figure;
use super::result::{Row, Trial};
use crate::words::{plural, show_nanos};

pub(crate) fn trial_titles(trial: &Trial) -> Vec<&str> {
    ["allocator"].into_iter().chain(Figure::all_of(trial).into_iter().map(Figure::title)).collect()
}

fn show_ratio(Ratio { ratio, low, high, .. }: Ratio) -> String {
    let percent = (100.0 * (f64::max(high / ratio, ratio / low) - 1.0)).ceil();
    // The interval is a factor on either side, which a percentage describes well only while it is small.
    match percent {
        ..=10.0 => format!("{ratio:.2}× ±{percent:.0}%"),
        ..100.0 => format!("{ratio:.2}× {low:.2}-{high:.2}"),
        _ => format!("{ratio:.2}× unsure"),
    }
}

/// Each figure under [`trial_titles`] with its ratio to `system`, or else words in their place.
pub(crate) fn trial_figures(trial: &Trial, row: &Row) -> Result<Vec<(String, String)>, String> {
    let reason = row.reason.as_deref().unwrap_or_default();
    match row.verdict {
        Verdict::Pass => {}
        Verdict::Fail => return Err(format!("FAIL: {reason}")),
        _ => return Err(format!("skipped: {reason}")),
    }
    let texts = |figure: Figure| {
        let (median, ratio) = figure.in_row(row);
        (median.map_or("-".to_owned(), |median| figure.show(median)), ratio.map(show_ratio).unwrap_or_default())
    };
    Ok(Figure::all_of(trial).into_iter().map(texts).collect())
}

pub(crate) fn trial_legend(trial: &Trial) -> String {
    let rates: Vec<&str> =
        trial.metrics.iter().filter(|metric| metric.higher_is_better).map(|metric| &*metric.name).collect();
    let but = if rates.is_empty() { String::new() } else { format!(" but for {}", rates.join(" and ")) };
    let mut legend = format!(
        "Medians of {}. With each is its ratio to system in the same round, where lower is better{but}, and the 95% \
         interval of that, or `unsure` if it is over twofold. CPU time, page faults and memory are those of the program \
         and all its children.",
        plural(trial.runs.first().map_or(0, |row| row.rounds.len()), "interleaved round")
    );
    if let Some(seconds) = trial.idle_seconds {
        legend += &format!(" Kept is what stays resident {} after the client has ended.", show_nanos(1e9 * seconds));
    }
    legend
}
