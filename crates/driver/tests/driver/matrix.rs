use std::time::Duration;

use heapquake_driver::{Allocator, Check, Verdict, Workload};

const WORKLOADS: [&str; 12] = [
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
    "python-threads",
    "git-log",
];

/// Every built-in profile and trace. `skipped` names those that cannot apply.
fn assert_passes(spec: &str, threads: usize, skipped: &[&str]) {
    let check = WORKLOADS.into_iter().map(|name| Workload::load(name).unwrap()).fold(Check::new(), Check::workload);
    let check = check.threads([threads]).ops(2000).seeds(1).timeout(Duration::from_secs(120));
    let results = check.run_all(&[Allocator::parse(spec).unwrap()], |_| ()).unwrap();
    assert_eq!(results.runs.len(), WORKLOADS.len());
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
                assert_passes(&format!("{}+{sharing}", $name), threads, &$skipped);
            }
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
    assert_passes("thread-cached", 8, &["exhaustion"]);
}

#[test]
fn shared_memory() {
    assert_passes("shared-memory", 2, &[]);
}

#[test]
fn system() {
    assert_passes("system", 2, &["exhaustion"]);
}
