//! How often `compare` of two libraries reports a regression: for the same code, for slower calls, for rare stalls
//! and for a longer tail.
//!
//! A number among its arguments is the count of comparisons in each row. `idle` or `busy` picks the machine, and
//! any other word the rows whose names start with it.

use std::path::Path;
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use heapquake_driver::internal::median;
use serde_json::Value;

/// The shares of malloc, calloc, realloc and free among the calls of `mixed-sizes`.
const SHARES_OF_CALLS: [f64; 4] = [85.0 / 195.0, 10.0 / 195.0, 5.0 / 195.0, 95.0 / 195.0];
/// The places of two figures among a cell's changes.
const THROUGHPUT: usize = 0;
const P99_9: usize = 3;

/// One comparison of a library with itself, under other values of its variables.
struct Case {
    library: &'static str,
    variables: Vec<(&'static str, u64)>,
    options: String,
}

impl Case {
    fn stalling(kind: usize, every: u64, nanos: u64, sleeps: bool, threads: usize) -> Self {
        let variables = [
            ("STALL_IN", kind as u64),
            ("STALL_EVERY", every),
            ("STALL_NANOS", nanos),
            ("STALL_SLEEPS", sleeps.into()),
        ];
        Self { library: "stalling", variables: variables.into(), options: format!("mixed-sizes -t {threads}") }
    }

    fn slower(steps: u64) -> Self {
        Self { library: "pass_through", variables: vec![("STEPS", steps)], options: "small-churn -t 1".to_owned() }
    }

    /// The same code on both sides, in each of the usual cells by turns.
    fn same(turn: usize) -> Self {
        let options = format!("{} -t {}", ["small-churn", "mixed-sizes"][turn % 2], 1 + turn / 2 % 2);
        Self { options, ..Self::stalling(0, 0, 0, false, 1) }
    }

    fn run(&self, folder: &Path, more: &str) -> Value {
        // Both sides have variables of the same length, so that their stacks lie alike.
        let side = |name: &str, is_new: bool| {
            let value = |&(variable, value): &(&str, u64)| {
                format!("{variable}={:012} ", if is_new || variable == "STALL_IN" { value } else { 0 })
            };
            format!("{}./{}-{name}.so", self.variables.iter().map(value).collect::<String>(), self.library)
        };
        let mut command = Command::new(env!("CARGO_BIN_EXE_heapquake"));
        command.args(["compare", &side("old", false), &side("new", true), "--json"]);
        command.args(self.options.split(' ').chain(more.split_whitespace()));
        serde_json::from_slice(&command.current_dir(folder).output().unwrap().stdout).unwrap()
    }

    fn glance(&self, folder: &Path, figure: usize, key: &str) -> f64 {
        self.run(folder, "--threshold 0 --duration 1s")["cells"][0]["changes"][figure][key].as_f64().unwrap()
    }
}

fn ratio(changes: &Value, figure: usize) -> f64 {
    changes["cells"][0]["changes"][figure]["ratio"].as_f64().unwrap()
}

/// Returns the case for each turn of a row. It is calibrated now, since the machine's speed changes.
fn cases(folder: &Path, row: &str) -> Box<dyn Fn(usize) -> Case> {
    if row == "same" {
        return Box::new(Case::same);
    } else if row == "slower" {
        let steps = (1..200).find(|&steps| Case::slower(steps).glance(folder, THROUGHPUT, "ratio") < 0.92).unwrap();
        return Box::new(move |_| Case::slower(steps));
    }
    let plain = |threads| Case::stalling(0, 0, 0, false, threads);
    if row == "tail" {
        // These are one call in 650, so they are beyond the 99.9th percentile and cost little time.
        let with_tail = |nanos: f64| Case::stalling(0, 280, nanos as u64, false, 1);
        let first_try = 1.5 * plain(1).glance(folder, P99_9, "base");
        let nanos = first_try * 2.0 / with_tail(first_try).glance(folder, P99_9, "ratio");
        return Box::new(move |_| with_tail(nanos));
    }
    let millis: u64 = row.trim_start_matches("stalls-").trim_end_matches("ms").parse().unwrap();
    let rates = [1, 2].map(|threads| plain(threads).glance(folder, THROUGHPUT, "base"));
    // The turns go through each kind of call, spinning and sleeping, and every fifth has two threads.
    Box::new(move |turn| {
        let (kind, threads) = (turn % 4, if turn % 5 == 4 { 2 } else { 1 });
        let calls_between = 9e-3 * millis as f64 * rates[threads - 1] / threads as f64;
        Case::stalling(
            kind,
            (calls_between * SHARES_OF_CALLS[kind]) as u64,
            1_000_000 * millis,
            turn / 4 % 2 == 1,
            threads,
        )
    })
}

fn print_row(folder: &Path, machine: &str, row: &str, count: usize) {
    let case = cases(folder, row);
    let timed = |turn| {
        let started = Instant::now();
        let changes = case(turn).run(folder, "");
        eprintln!("{row} {turn}: {changes}");
        (changes, started.elapsed().as_secs_f64())
    };
    let all: Vec<(Value, f64)> = (0..count).map(timed).collect();
    let with = |verdict: &str| all.iter().filter(|(changes, _)| changes["verdict"] == verdict).count();
    println!(
        "| {machine} | {row} | {:.2} | {:.2} | {} of {count} | {} | {:.1} | {:.1} |",
        median(all.iter().map(|(changes, _)| ratio(changes, THROUGHPUT))).unwrap(),
        median(all.iter().map(|(changes, _)| ratio(changes, P99_9))).unwrap(),
        with("regression"),
        with("cannot-tell"),
        median(all.iter().map(|(_, seconds)| *seconds)).unwrap(),
        all.iter().map(|(_, seconds)| *seconds).fold(0.0, f64::max),
    );
}

fn main() {
    let count = std::env::args().find_map(|word| word.parse().ok());
    let words: Vec<String> = std::env::args().skip(1).collect();
    let picked = |names: &[&'static str]| {
        let named: Vec<&str> =
            names.iter().copied().filter(|name| words.iter().any(|word| name.starts_with(word))).collect();
        if named.is_empty() { names.to_vec() } else { named }
    };
    let folder = tempfile::tempdir().unwrap();
    for (library, side) in
        ["pass_through", "stalling"].into_iter().flat_map(|library| [(library, "old"), (library, "new")])
    {
        let mut cc = Command::new("cc");
        cc.args([
            "-O2",
            "-shared",
            "-fPIC",
            "-fno-builtin",
            &format!("{}/tests/c/{library}.c", env!("CARGO_MANIFEST_DIR")),
        ]);
        assert!(cc.arg("-o").arg(folder.path().join(format!("{library}-{side}.so"))).status().unwrap().success());
    }
    println!("| Machine | Change | Throughput | p99.9 | Regressions | Cannot tell | Median seconds | Most |");
    println!("|---|---|---|---|---|---|---|---|");
    for machine in picked(&["idle", "busy"]) {
        let is_over = AtomicBool::new(machine == "idle");
        std::thread::scope(|scope| {
            scope.spawn(|| while !std::hint::black_box(&is_over).load(Relaxed) {});
            for row in picked(&["same", "slower", "stalls-1ms", "stalls-7ms", "stalls-50ms", "tail"]) {
                print_row(folder.path(), machine, row, count.unwrap_or(if row == "same" { 80 } else { 20 }));
            }
            is_over.store(true, Relaxed);
        });
    }
}
