//! The machine that a result came from.

use serde::{Deserialize, Serialize};

/// What is needed to tell whether two results can be compared. It names no host and no user.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Machine {
    /// The processor's model.
    pub cpu: String,
    /// The cores that the process could use.
    pub cores: usize,
    /// The memory installed.
    pub memory_bytes: u64,
    /// The kernel's name and version, and the architecture.
    pub system: String,
    /// The setting for transparent huge pages, which moves both speed and resident memory.
    pub huge_pages: String,
    /// Whether the harness was built without optimisation, which makes its figures meaningless.
    pub debug_build: bool,
}

impl Machine {
    pub(super) fn this_one() -> Self {
        let read = |path| std::fs::read_to_string(path).unwrap_or_default();
        let model = |line: &str| Some(line.strip_prefix("model name")?.split_once(':')?.1.trim().to_owned());
        let kernel = rustix::system::uname();
        let release = kernel.release().to_string_lossy();
        let huge_pages = read("/sys/kernel/mm/transparent_hugepage/enabled");
        Self {
            cpu: read("/proc/cpuinfo").lines().find_map(model).unwrap_or_else(|| "unknown processor".to_owned()),
            cores: crate::system::cores(),
            memory_bytes: crate::system::installed_memory(),
            system: format!("Linux {} {}", release.split('-').next().unwrap_or_default(), std::env::consts::ARCH),
            huge_pages: huge_pages.split(['[', ']']).nth(1).unwrap_or("unknown").to_owned(),
            debug_build: cfg!(debug_assertions),
        }
    }
}
