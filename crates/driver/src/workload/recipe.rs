//! What a plan needs, and making it, for every kind of workload.

use std::hash::Hasher;
use std::sync::Arc;

use super::profile::{Length, Profile, Roles};
use super::sequence::Sequence;
use crate::input::units::show_size;
use crate::plan::Plan;

pub(crate) const DEFAULT_HEAP_SIZE: u64 = 256 << 20;

#[derive(Clone, Debug)]
pub(crate) enum Recipe {
    Profile(Profile),
    Sequence(Arc<Sequence>),
}

/// What the user's options change about a workload.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub(crate) threads: usize,
    pub(crate) seed: u64,
    pub(crate) length: Option<Length>,
    pub(crate) heap_size: u64,
}

impl Recipe {
    /// The thread counts to run with, given those that the user asked for.
    pub(crate) fn thread_counts(&self, asked: &[usize]) -> Vec<usize> {
        match self {
            Self::Profile(profile) if asked.is_empty() => vec![profile.threads()],
            Self::Profile(profile) => asked.iter().map(|&threads| threads.max(profile.groups.len())).collect(),
            Self::Sequence(sequence) if asked.is_empty() || sequence.threads > 1 => vec![sequence.threads],
            _ => asked.to_vec(),
        }
    }

    /// The size of a bounded heap, unless the user sets one. It leaves room for headers and holes.
    pub(crate) fn heap_size(&self, threads: usize) -> u64 {
        let headers = match self {
            Self::Profile(Profile { heap_size: Some(size), .. }) => return *size,
            Self::Profile(profile) if profile.needs_bounded_heap() => return DEFAULT_HEAP_SIZE,
            Self::Profile(profile) => profile.live_blocks(threads),
            Self::Sequence(sequence) => sequence.peak_blocks * sequence.copies(threads) as u64,
        };
        let needed = self.live_bytes(threads, DEFAULT_HEAP_SIZE).saturating_add(32 * headers);
        needed.saturating_mul(4).clamp(DEFAULT_HEAP_SIZE, 1 << 40).next_power_of_two()
    }

    /// Whether every thread has the same work, so that one which falls behind is being held back.
    pub(crate) fn has_alike_threads(&self) -> bool {
        matches!(self, Self::Profile(profile) if !profile.has_barriers() && profile.roles() == Roles::Alike)
    }

    /// Whether that work is also the same from start to end.
    pub(crate) fn is_uniform(&self) -> bool {
        self.has_alike_threads() && matches!(self, Self::Profile(profile) if profile.phases.len() == 1)
    }

    pub(crate) fn rate(&self) -> Option<u64> {
        if let Self::Profile(profile) = self { profile.rate() } else { None }
    }

    pub(crate) fn live_bytes(&self, threads: usize, heap_size: u64) -> u64 {
        match self {
            Self::Profile(profile) => profile.live_bytes(threads, heap_size),
            Self::Sequence(sequence) => sequence.peak_bytes.saturating_mul(sequence.copies(threads) as u64),
        }
    }

    /// About how many bytes the driver itself needs to play it.
    pub(crate) fn plan_bytes(&self, shape: Shape) -> u64 {
        match self {
            Self::Profile(profile) => profile.plan_bytes(shape.threads, shape.heap_size),
            Self::Sequence(sequence) => 64 * sequence.peak_blocks * sequence.copies(shape.threads) as u64,
        }
    }

    /// Says why, if it would take more memory than `limit`.
    pub(crate) fn ensure_fits(&self, shape: Shape, limit: u64) -> Result<(), String> {
        match self.plan_bytes(shape).saturating_add(self.live_bytes(shape.threads, shape.heap_size)) {
            needed if needed > limit => Err(format!(
                "its live blocks and plan need about {}, above the memory limit of {}; shrink it, or raise --memory-limit",
                show_size(needed),
                show_size(limit)
            )),
            _ => Ok(()),
        }
    }

    /// Equal for two cells only if they play the same plan on the same size of heap.
    pub(crate) fn fingerprint(&self, shape: Shape) -> String {
        let source = match self {
            Self::Profile(profile) => profile.fingerprint_text(),
            Self::Sequence(sequence) => sequence.fingerprint().to_string(),
        };
        let mut hasher = fnv::FnvHasher::default();
        hasher.write(format!("{source}{shape:?}").as_bytes());
        format!("{:016x}", hasher.finish())
    }

    pub(crate) fn plan(&self, shape: Shape) -> Plan {
        match self {
            Self::Profile(profile) => profile.plan(shape.threads, shape.seed, shape.length, shape.heap_size),
            Self::Sequence(sequence) => sequence.plan(shape.threads, shape.length),
        }
    }
}
