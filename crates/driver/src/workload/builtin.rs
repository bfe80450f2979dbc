//! The workloads that ship inside the binary.

use super::Workload;
use crate::input::{InputError, names};

pub(super) struct BuiltIn {
    pub(super) name: &'static str,
    pub(super) bytes: &'static [u8],
    /// For a trace, which holds none of its own.
    pub(super) description: Option<&'static str>,
}

macro_rules! shipped {
    ($extension:literal: $($name:literal $(= $description:literal)?),* $(,)?) => {
        &[$(BuiltIn {
            name: $name,
            bytes: include_bytes!(concat!("../../workloads/", $name, $extension)),
            description: [$(Some($description),)? None][0],
        }),*]
    };
}

const PROFILES: &[BuiltIn] = shipped!(".toml":
    "small-churn", "mixed-sizes", "producer-consumer", "server", "growing-buffers",
    "alignment", "fragmentation", "large-blocks", "bursts", "exhaustion",
);

/// These differ from the others in what they cost, and would show a check nothing new.
const MEASURED_PROFILES: &[BuiltIn] =
    shipped!(".toml": "ageing", "sleeping-pool", "false-sharing", "huge-buffers", "sparse-buffers");

/// What a first look plays.
const SURVEYED: [&str; 5] = ["small-churn", "mixed-sizes", "growing-buffers", "fragmentation", "large-blocks"];

const TRACES: &[BuiltIn] = shipped!(".trace":
    "python-threads" = "recorded: CPython 3.11 building and parsing JSON on four threads",
    "git-log" = "recorded: git log --stat",
);

const SCRIPTS: &[BuiltIn] =
    shipped!(".script": "ledger-example", "paged-example", "buddy-example", "exact-slab-example", "free-list-example");

fn all() -> impl Iterator<Item = &'static BuiltIn> {
    PROFILES.iter().chain(MEASURED_PROFILES).chain(TRACES).chain(SCRIPTS)
}

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    all().map(|built_in| built_in.name)
}

pub(super) fn find(typed: &str) -> Option<&'static BuiltIn> {
    all().find(|built_in| names::same(built_in.name, typed))
}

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
