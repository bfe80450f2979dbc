//! The workloads that ship inside the binary.

use super::Workload;
use crate::input::{InputError, names};

macro_rules! shipped {
    ($extension:literal: $($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../workloads/", $name, $extension)))),*]
    };
}

const PROFILES: &[(&str, &str)] = shipped!(".toml":
    "small-churn", "mixed-sizes", "producer-consumer", "server", "growing-buffers",
    "alignment", "fragmentation", "large-blocks", "bursts", "exhaustion",
);

const SCRIPTS: &[(&str, &str)] =
    shipped!(".script": "ledger-example", "paged-example", "buddy-example", "exact-slab-example", "free-list-example");

pub(crate) fn names() -> impl Iterator<Item = &'static str> {
    PROFILES.iter().chain(SCRIPTS).map(|&(name, _)| name)
}

pub(super) fn find(typed: &str) -> Option<Result<Workload, InputError>> {
    PROFILES
        .iter()
        .chain(SCRIPTS)
        .find(|(name, _)| names::same(name, typed))
        .map(|(name, text)| Workload::from_text(name, text))
}

/// What runs when no workload is named.
pub(crate) fn defaults() -> Result<Vec<Workload>, InputError> {
    PROFILES.iter().map(|(name, text)| Workload::from_text(name, text)).collect()
}

/// Every built-in workload.
pub fn workloads() -> Result<Vec<Workload>, InputError> {
    names().map(Workload::load).collect()
}
