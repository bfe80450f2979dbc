//! The sets of built-in workloads that each command uses.

use super::Workload;
use super::shipped::{MEASURED_PROFILES, PROFILES, TRACES, find, names};
use crate::input::InputError;

/// What a first look plays.
const SURVEYED: [&str; 3] = ["small-churn", "mixed-sizes", "remote-frees"];

pub(crate) fn surveyed() -> Result<Vec<Workload>, InputError> {
    SURVEYED.into_iter().map(Workload::load).collect()
}

/// Every one that is worth measuring.
pub(crate) fn measured() -> Result<Vec<Workload>, InputError> {
    PROFILES.iter().chain(MEASURED_PROFILES).chain(TRACES).map(|built_in| Workload::load(built_in.name)).collect()
}

pub(crate) fn has(workload: &Workload) -> bool {
    find(workload.argument()).is_some()
}

/// What a check plays when no workload is named.
pub(crate) fn defaults() -> Result<Vec<Workload>, InputError> {
    PROFILES.iter().chain(TRACES).map(|built_in| Workload::load(built_in.name)).collect()
}

/// Every built-in workload.
pub fn workloads() -> Result<Vec<Workload>, InputError> {
    names().map(Workload::load).collect()
}
