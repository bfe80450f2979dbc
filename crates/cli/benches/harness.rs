//! What the harness itself costs, and how the strategies scale with the live set.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use heapquake_driver::internal::median;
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

fn show(label: &str, values: &[f64]) {
    let (low, high) = (values.iter().copied().fold(f64::MAX, f64::min), values.iter().copied().fold(0.0, f64::max));
    println!("{label:<58} {:>7.2}  ({low:.2} to {high:.2})", median(values.iter().copied()).unwrap());
}

fn verified_per_second() -> f64 {
    let check = Check::new().workload(churn(10_000, 128)).ops(10_000_000).seeds(1).duration(Duration::from_secs(60));
    let started = Instant::now();
    let results = check.run_all(&[Allocator::parse("tlsf").unwrap()], |_| ()).unwrap();
    results.runs[0].ops as f64 / started.elapsed().as_secs_f64()
}

/// The peak resident memory of the command and its children, in MiB.
#[expect(clippy::zombie_processes, reason = "`wait4` reaps it")]
fn peak_memory(ops: &str) -> f64 {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_heapquake"));
    command.args(["run", "small-churn", "-a", "system", "--repeat", "1", "--budget", "1m", "--ops", ops]);
    let child = command.current_dir(&folder).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    // SAFETY: zeroes are a valid `rusage`, and both pointers are good for the call.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::wait4(child.id() as i32, &mut 0, 0, &mut usage);
        usage.ru_maxrss as f64 / 1024.0
    }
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
