//! `heapquake list`

use anyhow::Result;
use heapquake_driver::Allocator;
use heapquake_driver::internal::{allocators, scenarios, workloads};

use super::status::Status;
use crate::terminal::{self, paragraph};

pub(super) fn list(own: &[Allocator]) -> Result<Status> {
    let line = |name: &str, summary: &str| paragraph(&format!("  {name:<20}"), summary);
    let mut text = "Allocators (strategies and classic heaps take +mutex, +spin or +arenas):\n".to_owned();
    text.extend(own.iter().map(|own| line(own.name(), "built into this program")));
    text.extend(allocators().iter().map(|(name, summary)| line(name, summary)));
    text += "\nWorkloads:\n";
    text.extend(workloads()?.iter().map(|workload| line(workload.name(), workload.description())));
    text += "\nScenarios, which `check` takes as it takes workloads:\n";
    text.extend(scenarios().map(|(name, exposes)| line(name, exposes)));
    terminal::print(&text)?;
    Ok(Status::Passed)
}
