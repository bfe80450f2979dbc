//! The workload files that ship inside the binary.

use crate::input::names;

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

pub(super) const PROFILES: &[BuiltIn] = shipped!(".toml":
    "small-churn", "mixed-sizes", "producer-consumer", "server", "growing-buffers",
    "alignment", "fragmentation", "large-blocks", "bursts", "exhaustion",
);

/// These differ from the others in what they cost, and would show a check nothing new.
pub(super) const MEASURED_PROFILES: &[BuiltIn] = shipped!(".toml":
    "ageing", "sleeping-pool", "false-sharing", "huge-buffers", "sparse-buffers", "request-server", "pipeline", "cache",
    "remote-frees",
);

pub(super) const TRACES: &[BuiltIn] = shipped!(".trace":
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
