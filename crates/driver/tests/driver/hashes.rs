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

#[test]
fn a_profile_in_each_syntax_keeps_its_hash() {
    let samples = [
        include_str!("../samples/profile-1.toml"),
        include_str!("../samples/profile-2.toml"),
        include_str!("../samples/profile-3.toml"),
    ];
    let comparison = Comparison::new().allocator(Allocator::parse("system").unwrap()).ops(1000).repeats(1);
    let workloads = samples.map(|text| Workload::from_text("sample", text).unwrap());
    let results = workloads.into_iter().fold(comparison, Comparison::workload).run().unwrap();
    let hashes: Vec<&str> = results.runs.iter().map(|run| run.definition.as_str()).collect();
    assert_eq!(hashes, ["ce6a9d9c0263a63c", "fce510d7890ea9b0", "c4704d3655011195"]);
}
