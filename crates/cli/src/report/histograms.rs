//! The histograms in a result, and their labels.

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use heapquake_driver::internal::decode_histogram;
use heapquake_driver::{Latency, Results, Run};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// A cell's latencies: those of each kind of call, and then of all together.
pub(super) fn latencies(run: &Run) -> impl Iterator<Item = (&str, &Latency)> {
    let each = run.latency_ns.iter().map(|(call, latency)| (call.as_str(), latency));
    each.chain(run.all_calls_ns.iter().map(|latency| ("all", latency)))
}

pub(super) const NO_LATENCIES: &str = "these results hold no latencies; `run` measures them, and `check` does not";

/// A name for `what` of a cell, which is safe as a file's name and as a tag in a log.
pub(super) fn label(run: &Run, what: &str) -> String {
    const UNSAFE: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'+');
    let safe = |part: &str| utf8_percent_encode(part, UNSAFE).to_string();
    let point: String = run.parameters.iter().map(|(key, value)| format!("_{}={}", safe(key), safe(value))).collect();
    format!("{}{point}_{}_{}t_{}", safe(&run.workload), safe(&run.allocator), run.threads, safe(what))
}

/// A cell's histograms, each with its label.
pub(super) fn histograms_of(run: &Run) -> Result<Vec<(String, Histogram<u64>)>> {
    let decode = |(call, latency): (&str, &Latency)| {
        let label = label(run, call);
        let histogram =
            decode_histogram(&latency.histogram).with_context(|| format!("the histogram of {label} is damaged"))?;
        Ok((label, histogram))
    };
    latencies(run).filter(|(_, latency)| !latency.histogram.is_empty()).map(decode).collect()
}

pub(super) fn histograms(results: &Results) -> Result<Vec<(String, Histogram<u64>)>> {
    let all = results.runs.iter().map(histograms_of).collect::<Result<Vec<_>>>()?.concat();
    ensure!(!all.is_empty(), NO_LATENCIES);
    Ok(all)
}
