//! HdrHistogram's interval log: one tagged interval for each histogram, in nanoseconds.

use std::time::Duration;

use anyhow::Result;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use heapquake_driver::Results;

pub(super) fn log(results: &Results) -> Result<String> {
    let (mut bytes, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
    let mut log = IntervalLogWriterBuilder::new()
        .add_comment("[Histogram log format version 1.3]")
        .begin_log_with(&mut bytes, &mut serializer)?;
    for (second, (label, histogram)) in (0..).zip(super::histograms(results)?) {
        log.write_histogram(&histogram, Duration::from_secs(second), Duration::from_secs(1), Tag::new(&label))?;
    }
    Ok(String::from_utf8(bytes)?)
}
