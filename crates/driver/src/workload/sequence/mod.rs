//! A script or a trace, ready to be played.

mod builder;
mod draft;
mod epochs;
mod read;

use std::hash::{Hash, Hasher};
use std::time::Duration;

use fnv::FnvHasher;

use super::profile::Length;
use crate::plan::{ENDLESS, Plan, ThreadProgram};

/// A shorter sequence is repeated up to this many calls, for a stable figure.
const STABLE_CALLS: u64 = 500_000;
/// A sequence with large blocks or many epochs is slow for its calls, and is repeated only up to these.
const STABLE_BYTES: u64 = 1 << 30;
const STABLE_PARTS: u64 = 10_000;
/// The time allowed for each call, each MiB that is requested and each part of an epoch, at the least, so that a
/// long sequence is played to its end.
const TIME_PER_CALL: Duration = Duration::from_micros(1);
const TIME_PER_MIB: Duration = Duration::from_millis(2);
const TIME_PER_PART: Duration = Duration::from_micros(200);

/// The plan for one pass through a script or trace, and what is known of it.
#[derive(Debug)]
pub(crate) struct Sequence {
    once: Plan,
    pub(crate) threads: usize,
    pub(crate) calls: u64,
    /// What all its calls add to the live bytes.
    requested_bytes: u64,
    pub(crate) peak_bytes: u64,
    pub(crate) peak_blocks: u64,
}

impl Sequence {
    /// Only a sequence of one thread can be played by several at once.
    pub(crate) fn copies(&self, threads: usize) -> usize {
        if self.threads == 1 { threads } else { 1 }
    }

    pub(crate) fn fingerprint(&self) -> u64 {
        let mut hasher = FnvHasher::default();
        self.once.programs.iter().for_each(|program| program.ops.hash(&mut hasher));
        self.once.products.iter().for_each(|product| product.hash(&mut hasher));
        hasher.finish()
    }

    /// Plays whole rounds, as many as `length` needs.
    pub(crate) fn plan(&self, threads: usize, length: Option<Length>) -> Plan {
        let copies = self.copies(threads);
        let calls = self.calls * copies as u64;
        let bytes = self.requested_bytes.saturating_mul(copies as u64);
        let parts = self.once.epochs.as_ref().map_or(0, |epochs| epochs.owners.len() as u64);
        let stable_rounds = (STABLE_CALLS / calls).min(STABLE_BYTES / bytes.max(1)).min(STABLE_PARTS / parts.max(1));
        let time_for = |count: u64, each: Duration| each.saturating_mul(count.try_into().unwrap_or(u32::MAX));
        let (rounds, duration) = match length {
            Some(Length::Time(duration)) => (None, Some(duration)),
            Some(Length::Ops(ops)) => (Some(ops.div_ceil(calls)), None),
            None => (Some(stable_rounds.max(1)), None),
        };
        let repeated = |once: &ThreadProgram| {
            let warm = if rounds == Some(1) { 0 } else { once.round_len() };
            let end = rounds.map_or(ENDLESS, |rounds| warm + (rounds - 1) * once.round_len() + once.end);
            ThreadProgram { warm, end, ..once.clone() }
        };
        Plan {
            programs: (0..copies).flat_map(|_| &self.once.programs).map(repeated).collect(),
            duration,
            has_memory_of_one_round: length.is_none() && self.once.epochs.is_some(),
            peak_bytes: Some(self.peak_bytes.saturating_mul(copies as u64)),
            least_budget: time_for(calls, TIME_PER_CALL)
                + time_for(bytes >> 20, TIME_PER_MIB)
                + time_for(parts, TIME_PER_PART),
            ..self.once.clone()
        }
    }
}

#[cfg(test)]
mod tests;
