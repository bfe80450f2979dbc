//! Workloads, figures and stored files, through the driver's public interface.

#[path = "../common/mod.rs"]
mod common;
mod estimator;
mod figures;
mod groups;
mod hashes;
mod laps;
mod logs;
mod profiles;
mod replay;
mod soak;
mod stored;
mod traces;

use common::{profile, unhurried};
use heapquake_driver::{Allocator, Run, Workload};

fn run_one(spec: &str, workload: Workload) -> Run {
    unhurried().allocator(Allocator::parse(spec).unwrap()).workload(workload).run().unwrap().runs.remove(0)
}
