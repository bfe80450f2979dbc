//! Why a cell's slowest calls were slow.

use serde::{Deserialize, Serialize};

/// What a slow call can spend its time on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Cause {
    /// The allocator touched memory that was not resident.
    PageFaults,
    /// A system call, other than those with which threads wait for each other.
    SystemCall,
    /// Waiting for a lock: spinning, yielding, or in `futex`.
    Waiting,
    /// Another thread, an interrupt or the hypervisor had the core.
    Preempted,
    /// The allocator's own work.
    AllocatorCode,
}

/// One cause's part in the time of the calls above the 99.9th percentile.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TailCause {
    /// What the time went to.
    pub cause: Cause,
    /// From 0 to 1.
    pub share: f64,
    /// The system call or the function, where there is one.
    pub name: Option<String>,
    /// The kind of call that had most of this time, such as `free`.
    #[serde(default)]
    pub call: String,
}
