//! HdrHistogram's interval log, in nanoseconds: one tagged interval for each histogram, and the intervals of each soak.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use heapquake_driver::internal::decode_histogram;
use heapquake_driver::{Results, Run};

/// A line of the log.
struct Entry {
    start: Duration,
    length: Duration,
    label: String,
    histogram: Histogram<u64>,
}

/// For each interval its latencies, and its resident and live bytes as histograms of one value.
fn entries_of_a_soak(run: &Run, start: Duration) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for interval in &run.intervals {
        let damaged = || format!("an interval of {} is damaged", super::histograms::label(run, "all"));
        let time = |seconds: f64| Duration::try_from_secs_f64(seconds.min(1e9)).with_context(damaged);
        let (start, length) = (start + time(interval.start_seconds)?, time(interval.seconds)?);
        let histogram = decode_histogram(&interval.all_calls_ns.histogram).with_context(damaged)?;
        entries.push(Entry { start, length, label: super::histograms::label(run, "all"), histogram });
        for (name, bytes) in [("rss-bytes", interval.rss_bytes), ("live-bytes", interval.live_bytes)] {
            let mut histogram = Histogram::new(3)?;
            histogram.record(bytes.min(i64::MAX as u64 / 2))?;
            entries.push(Entry { start, length, label: super::histograms::label(run, name), histogram });
        }
    }
    Ok(entries)
}

/// The cells follow one another in time. Outside a soak, each histogram gets a second.
fn entries(results: &Results) -> Result<Vec<Entry>> {
    let (mut entries, mut start) = (Vec::new(), Duration::ZERO);
    for run in &results.runs {
        let soak = entries_of_a_soak(run, start)?;
        let soak_length = soak.last().map(|last| (last.start + last.length).saturating_sub(start));
        for (label, histogram) in super::histograms::histograms_of(run)? {
            match soak_length {
                // The intervals stand for all calls, so that none is in the log twice under one tag.
                Some(_) if label.ends_with("_all") => {}
                Some(length) => entries.push(Entry { start, length, label, histogram }),
                None => {
                    entries.push(Entry { start, length: Duration::from_secs(1), label, histogram });
                    start += Duration::from_secs(1);
                }
            }
        }
        entries.extend(soak);
        start += soak_length.unwrap_or_default();
    }
    Ok(entries)
}

pub(super) fn log(results: &Results) -> Result<String> {
    let entries = entries(results)?;
    ensure!(!entries.is_empty(), super::histograms::NO_LATENCIES);
    let (mut bytes, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
    let mut log = IntervalLogWriterBuilder::new()
        .add_comment("[Histogram log format version 1.3]")
        .with_start_time(UNIX_EPOCH)
        .begin_log_with(&mut bytes, &mut serializer)?;
    for Entry { start, length, label, histogram } in entries {
        log.write_histogram(&histogram, start, length, Tag::new(&label))?;
        // Unless it is given a tag, Java's log processor reads only the intervals that have none.
        if label.ends_with("_all") {
            log.write_histogram(&histogram, start, length, None)?;
        }
    }
    Ok(String::from_utf8(bytes)?)
}
