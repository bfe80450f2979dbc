//! What the harness itself costs, and how the strategies scale with the live set.

mod common;

use std::time::{Duration, Instant};

use common::{heapquake, show};
use heapquake_driver::{Allocator, Check, Comparison, Results, Workload};

const ROUNDS: usize = 7;
const STRATEGIES: [&str; 5] = ["first-fit", "best-fit", "tlsf", "buddy", "slab"];

fn churn(live: u64, max: u64) -> Workload {
    let text = format!("live = {live}\nsizes = {{ distribution = 'log-uniform', min = 16, max = {max} }}");
    Workload::from_text("churn", &text).unwrap()
}

fn run(spec: &str, workload: Workload) -> Results {
    Comparison::new().allocator(Allocator::parse(spec).unwrap()).workload(workload).repeats(1).run().unwrap()
}

fn verified_per_second() -> f64 {
    let check = Check::new().workload(churn(10_000, 128)).ops(10_000_000).seeds(1).duration(Duration::from_secs(60));
    let started = Instant::now();
    let results = check.run_all(&[Allocator::parse("tlsf").unwrap()], |_| ()).unwrap();
    results.runs[0].ops as f64 / started.elapsed().as_secs_f64()
}

fn peak_memory(ops: &str) -> f64 {
    heapquake(
        tempfile::tempdir().unwrap().path(),
        &format!("run small-churn -a system --repeat 1 --budget 1m --ops {ops}"),
    )
    .1
}

fn main() {
    let rounds = |measure: &dyn Fn() -> f64| [(); ROUNDS].map(|()| measure());
    println!("Median (and range) of {ROUNDS} rounds");
    // First, because a child's peak starts from that of this process.
    show("peak memory at 2M ops, MiB", &rounds(&|| peak_memory("2M")));
    show("peak memory at 20M ops, MiB", &rounds(&|| peak_memory("20M")));
    show(
        "throughput loop with no allocator, ns an op",
        &rounds(&|| run("tlsf", churn(1, 16)).harness.unwrap().loop_cost_ns),
    );
    show("verifying 16 to 128 bytes on one core, M ops/s", &rounds(&|| verified_per_second() / 1e6));
    for spec in STRATEGIES {
        let rate = |live| run(spec, churn(live, 4096)).runs[0].ops_per_second.unwrap();
        show(&format!("{spec}: time an op at 100,000 live over 10,000"), &rounds(&|| rate(10_000) / rate(100_000)));
    }
}
