//! Results are compared by a hash of their workload, which must stay what earlier releases stored.

use heapquake_driver::{Allocator, Comparison, Workload};

#[test]
fn a_script_a_trace_and_a_profile_keep_their_released_hashes() {
    let script = Workload::from_text("all", include_str!("../samples/every-function.script")).unwrap();
    let built_in = ["git-log", "python-threads", "growing-buffers"].map(|name| Workload::load(name).unwrap());
    let comparison = Comparison::new().allocator(Allocator::parse("system").unwrap()).ops(1000).repeats(1);
    let results = built_in.into_iter().fold(comparison.workload(script), Comparison::workload).run().unwrap();
    let hashes: Vec<&str> = results.runs.iter().map(|run| run.definition.as_str()).collect();
    assert_eq!(hashes, ["915e3efcd135b065", "a92500a298db9577", "3aa933961e593542", "21b33dd44ab1f0e3"]);
}
