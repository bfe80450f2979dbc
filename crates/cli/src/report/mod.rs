//! Results in other forms, a file for each.

mod against;
mod charts;
mod csv;
mod hgrm;
pub(crate) mod history;
mod hlog;
mod html;
pub(crate) mod junit;
mod markdown;
mod over_time;
mod scale;
mod scatter;
pub(crate) mod trial;

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use heapquake_driver::internal::decode_histogram;
use heapquake_driver::{Latency, Results, Run};
pub(crate) use hgrm::files as hgrm_files;
pub(crate) use html::step::page as step_page;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
    /// One self-contained page
    Html,
    /// Markdown, for a pull request
    #[value(alias = "markdown")]
    Md,
    /// A row for each allocator, workload, thread count and point of a sweep
    Csv,
    /// HdrHistogram's percentile tables: a file for each, if -o names a folder
    Hgrm,
    /// HdrHistogram's interval log; for a soak, latency and memory over time
    Hlog,
    /// JUnit XML, with a test case for each verdict
    Junit,
    /// The first workload's latency chart
    Svg,
    /// The results merged into one
    Json,
}

impl Format {
    pub(crate) fn extension(self) -> &'static str {
        match self {
            Self::Html => "html",
            Self::Md => "md",
            Self::Csv => "csv",
            Self::Hgrm => "hgrm",
            Self::Hlog => "hlog",
            Self::Junit => "xml",
            Self::Svg => "svg",
            Self::Json => "json",
        }
    }

    pub(crate) fn render(self, results: &Results) -> Result<String> {
        match self {
            Self::Html => html::page(results),
            Self::Md => Ok(markdown::document(results)),
            Self::Csv => csv::table(results),
            Self::Hgrm => {
                Ok(hgrm::files(results)?.into_iter().map(|(name, table)| format!("#[{name}]\n{table}")).collect())
            }
            Self::Hlog => hlog::log(results),
            Self::Junit => Ok(junit::document(results)),
            Self::Svg => charts::standalone(results),
            Self::Json => Ok(results.to_json()),
        }
    }
}

/// A cell's latencies: those of each kind of call, and then of all together.
fn latencies(run: &Run) -> impl Iterator<Item = (&str, &Latency)> {
    let each = run.latency_ns.iter().map(|(call, latency)| (call.as_str(), latency));
    each.chain(run.all_calls_ns.iter().map(|latency| ("all", latency)))
}

const NO_LATENCIES: &str = "these results hold no latencies; `run` measures them, and `check` does not";

/// A name for `what` of a cell, which is safe as a file's name and as a tag in a log.
fn label(run: &Run, what: &str) -> String {
    const UNSAFE: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'+');
    let safe = |part: &str| utf8_percent_encode(part, UNSAFE).to_string();
    let point: String = run.parameters.iter().map(|(key, value)| format!("_{}={}", safe(key), safe(value))).collect();
    format!("{}{point}_{}_{}t_{}", safe(&run.workload), safe(&run.allocator), run.threads, safe(what))
}

/// A cell's histograms, each with its label.
fn histograms_of(run: &Run) -> Result<Vec<(String, Histogram<u64>)>> {
    let decode = |(call, latency): (&str, &Latency)| {
        let label = label(run, call);
        let histogram =
            decode_histogram(&latency.histogram).with_context(|| format!("the histogram of {label} is damaged"))?;
        Ok((label, histogram))
    };
    latencies(run).filter(|(_, latency)| !latency.histogram.is_empty()).map(decode).collect()
}

fn histograms(results: &Results) -> Result<Vec<(String, Histogram<u64>)>> {
    let all = results.runs.iter().map(histograms_of).collect::<Result<Vec<_>>>()?.concat();
    ensure!(!all.is_empty(), NO_LATENCIES);
    Ok(all)
}
