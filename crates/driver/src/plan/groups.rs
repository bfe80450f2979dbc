//! What a plan keeps of its profile's groups and phases.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::touch::Touch;

/// Threads that do the same work, under the name that the profile gave them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NamedGroup {
    pub(crate) name: String,
    pub(crate) threads: Range<usize>,
    pub(crate) touch: Touch,
}

/// One phase of a round, as a schedule needs it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PacedPhase {
    /// The calls that each thread makes in it.
    pub(crate) calls: Vec<u64>,
    /// Its rate, as a multiple of the rate of the whole pass. With `None` it runs as fast as it can.
    pub(crate) relative_rate: Option<f64>,
}
