//! Results in other forms, a file for each.

mod against;
mod charts;
mod csv;
mod hgrm;
mod histograms;
pub(crate) mod history;
mod hlog;
mod html;
pub(crate) mod junit;
mod markdown;
mod over_time;
mod scale;
mod scatter;
pub(crate) mod trial;

use anyhow::Result;
use heapquake_driver::Results;
pub(crate) use hgrm::files as hgrm_files;
pub(crate) use html::step::page as step_page;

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
