//! The cells that belong together.

use heapquake_driver::{Results, Run};

/// The cells of each workload at each point of a sweep and each thread count, in the order of their first appearance.
pub(crate) fn groups(results: &Results) -> Vec<Vec<&Run>> {
    grouped(results, |run| (&run.workload, &run.parameters, run.threads))
}

pub(crate) fn grouped<'r, K: PartialEq>(results: &'r Results, key: impl Fn(&'r Run) -> K) -> Vec<Vec<&'r Run>> {
    grouped_runs(&results.runs, key)
}

pub(crate) fn grouped_runs<'r, K: PartialEq>(
    runs: impl IntoIterator<Item = &'r Run>,
    key: impl Fn(&'r Run) -> K,
) -> Vec<Vec<&'r Run>> {
    let mut groups: Vec<Vec<&Run>> = Vec::new();
    for run in runs {
        match groups.iter_mut().find(|group| key(group[0]) == key(run)) {
            Some(group) => group.push(run),
            None => groups.push(vec![run]),
        }
    }
    groups
}
