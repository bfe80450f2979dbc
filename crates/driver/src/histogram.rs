//! Latency histograms, and their text form.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::{Deserializer, Serializer, V2DeflateSerializer};

/// Nanoseconds up to 18 minutes, to two significant digits.
pub(crate) fn empty() -> Histogram<u64> {
    Histogram::new_with_max(1 << 40, 2).expect("these bounds are valid")
}

/// HdrHistogram's compressed V2 form, in base64.
pub(crate) fn encode(histogram: &Histogram<u64>) -> String {
    let mut bytes = Vec::new();
    V2DeflateSerializer::new().serialize(histogram, &mut bytes).expect("a vector takes any write");
    STANDARD.encode(bytes)
}

/// `None` if it is damaged.
pub fn decode(text: &str) -> Option<Histogram<u64>> {
    Deserializer::new().deserialize(&mut STANDARD.decode(text).ok()?.as_slice()).ok()
}
