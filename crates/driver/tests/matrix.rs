//! Every built-in allocator on every built-in workload.

use std::time::Duration;

use heapquake_driver::{Allocator, Check, Verdict, Workload};

const PROFILES: [&str; 10] = [
    "small-churn",
    "mixed-sizes",
    "producer-consumer",
    "server",
    "growing-buffers",
    "alignment",
    "fragmentation",
    "large-blocks",
    "bursts",
    "exhaustion",
];

const TRACES: [&str; 2] = ["python-threads", "git-log"];

/// `skipped` names the workloads that cannot apply.
fn assert_passes(spec: &str, workloads: &[&str], threads: usize, skipped: &[&str]) {
    let check = workloads.iter().map(|name| Workload::load(name).unwrap()).fold(Check::new(), Check::workload);
    let check = check.threads([threads]).ops(2000).seeds(1).timeout(Duration::from_secs(120));
    let results = check.run_all(&[Allocator::parse(spec).unwrap()], |_| ()).unwrap();
    assert_eq!(results.runs.len(), workloads.len());
    for run in results.runs {
        let applies = !skipped.contains(&&*run.workload) && (run.workload != "producer-consumer" || run.threads > 1);
        let expected = if applies { Verdict::Pass } else { Verdict::Skipped };
        assert_eq!(
            run.verdict, expected,
            "{spec} on {}, {} threads: {:?} {:?}",
            run.workload, run.threads, run.fault, run.reason
        );
    }
}

macro_rules! under_every_sharing {
    ($($test:ident: $name:literal $skipped:expr,)*) => {$(
        #[test]
        fn $test() {
            for (sharing, threads) in [("mutex", 1), ("spin", 2), ("arenas", 8)] {
                assert_passes(&format!("{}+{sharing}", $name), &PROFILES, threads, &$skipped);
            }
            // A trace is played whole, whatever the ops, so each strategy gets it under one sharing.
            assert_passes(&format!("{}+arenas", $name), &TRACES, 2, &[]);
        }
    )*};
}

under_every_sharing! {
    first_fit: "first-fit" [],
    best_fit: "best-fit" [],
    tlsf: "tlsf" [],
    buddy: "buddy" [],
    slab: "slab" [],
    classic_buddy: "buddy:header=4:min-block=1KiB:split=lowest" [],
    ledger: "ledger" ["alignment"],
    paged: "paged" ["alignment"],
    exact_slab: "exact-slab" ["alignment"],
    free_list: "free-list" ["alignment"],
}

#[test]
fn thread_cached() {
    assert_passes("thread-cached", &PROFILES, 8, &["exhaustion"]);
    assert_passes("thread-cached", &TRACES, 2, &[]);
}

#[test]
fn shared_memory() {
    assert_passes("shared-memory", &PROFILES, 2, &[]);
    assert_passes("shared-memory", &TRACES, 2, &[]);
}

#[test]
fn system() {
    assert_passes("system", &PROFILES, 2, &["exhaustion"]);
    assert_passes("system", &TRACES, 2, &[]);
}
