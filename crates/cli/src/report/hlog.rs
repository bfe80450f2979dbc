//! HdrHistogram's interval log: one tagged interval for each histogram, in nanoseconds.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use heapquake_driver::Results;

pub(super) fn log(results: &Results) -> Result<String> {
    let (mut bytes, mut serializer) = (Vec::new(), V2DeflateSerializer::new());
    let mut log = IntervalLogWriterBuilder::new()
        .add_comment("[Histogram log format version 1.3]")
        .with_start_time(UNIX_EPOCH)
        .begin_log_with(&mut bytes, &mut serializer)?;
    let second = Duration::from_secs;
    for (number, (label, histogram)) in (0..).zip(super::histograms(results)?) {
        log.write_histogram(&histogram, second(number), second(1), Tag::new(&label))?;
        // Unless it is given a tag, Java's log processor reads only the intervals that have none.
        if label.ends_with("_all") {
            log.write_histogram(&histogram, second(number), second(1), None)?;
        }
    }
    Ok(String::from_utf8(bytes)?)
}
