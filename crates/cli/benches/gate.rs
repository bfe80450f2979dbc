//! How often `compare` of two libraries reports a regression: for the same code, and for a small slowdown.
//!
//! Its argument, if it has one, is the number of comparisons of each kind.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use heapquake_driver::internal::median;
use serde_json::Value;

fn compare(folder: &Path, steps: u32, threads: usize, options: &[&str]) -> Value {
    // Both sides have a variable of the same length, so that their stacks lie alike.
    let [old, new] = [("old", 0), ("new", steps)].map(|(name, steps)| format!("STEPS={steps:04} ./lib{name}.so"));
    let mut command = Command::new(env!("CARGO_BIN_EXE_heapquake"));
    command.args(["compare", &old, &new, "small-churn", "--json", "-t", &threads.to_string()]).args(options);
    serde_json::from_slice(&command.current_dir(folder).output().unwrap().stdout).unwrap()
}

fn slowdown(changes: &Value) -> f64 {
    1.0 / changes["cells"][0]["changes"][0]["ratio"].as_f64().unwrap() - 1.0
}

/// The steps that make it slower by about `wanted`.
fn calibrate(folder: &Path, threads: usize, wanted: f64) -> u32 {
    let measured = |steps| slowdown(&compare(folder, steps, threads, &["--threshold", "0", "--duration", "3s"]));
    let mut tried = Vec::new();
    for steps in 1..200 {
        tried.push((steps, measured(steps)));
        if tried.last().is_some_and(|&(_, slowdown)| slowdown >= wanted) {
            break;
        }
    }
    tried.into_iter().min_by(|one, other| (one.1 - wanted).abs().total_cmp(&(other.1 - wanted).abs())).unwrap().0
}

fn row(folder: &Path, load: &str, (threads, steps): (usize, u32), count: usize) {
    let timed = |_| {
        let started = Instant::now();
        (compare(folder, steps, threads, &[]), started.elapsed().as_secs_f64())
    };
    let all: Vec<(Value, f64)> = (0..count).map(timed).collect();
    let with = |verdict: &str| all.iter().filter(|(changes, _)| changes["verdict"] == verdict).count();
    println!(
        "| {load} | {threads} | {:.1}% | {} of {count} | {} | {:.1} | {:.1} |",
        100.0 * median(all.iter().map(|(changes, _)| slowdown(changes))).unwrap(),
        with("regression"),
        with("cannot-tell"),
        median(all.iter().map(|(_, seconds)| *seconds)).unwrap(),
        all.iter().map(|(_, seconds)| *seconds).fold(0.0, f64::max),
    );
}

fn main() {
    let count = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(20);
    let folder = tempfile::tempdir().unwrap();
    let (folder, source) = (folder.path(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/c/pass_through.c"));
    for library in ["libold.so", "libnew.so"] {
        let mut cc = Command::new("cc");
        assert!(
            cc.args(["-O2", "-shared", "-fPIC", "-fno-builtin", source, "-o", library])
                .current_dir(folder)
                .status()
                .unwrap()
                .success()
        );
    }
    let cases = [(1, calibrate(folder, 1, 0.1)), (2, calibrate(folder, 2, 0.2)), (1, 0), (2, 0)];
    println!(
        "| Machine | Threads | Slowdown | Regressions | Cannot tell | Median seconds | Most |\n|---|---|---|---|---|---|---|"
    );
    cases.into_iter().for_each(|case| row(folder, "idle", case, count));
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| while !std::hint::black_box(&is_over).load(Relaxed) {});
        cases.into_iter().for_each(|case| row(folder, "one core busy", case, count));
        is_over.store(true, Relaxed);
    });
}
