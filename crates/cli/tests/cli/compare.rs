//! The gate, on results whose figures are made up, so that no test depends on the machine's speed.

use serde_json::{Value, json};

use crate::{Desk, Outcome};

const CALM: [f64; 5] = [0.98, 1.0, 1.01, 0.99, 1.02];

/// A cell that takes `time` times the usual, on a machine that takes `machine` times the usual.
fn cell(name: &str, time: f64, machine: f64, noise: &[f64]) -> Value {
    let figures = |time: f64| {
        json!({"ops_per_second": 1e7 / time, "peak_rss_bytes": 50_000_000, "reference_ns": machine,
               "all_calls_ns": {"count": 1_000_000, "p99": (900.0 * time) as u64}})
    };
    let mut cell = figures(time);
    let rest = json!({"allocator": name, "workload": "w", "threads": 1, "seed": 1, "verdict": "pass",
                      "repeats": noise.iter().map(|noise| figures(time * noise)).collect::<Value>()});
    cell.as_object_mut().unwrap().extend(rest.as_object().unwrap().clone());
    cell
}

fn usual() -> Value {
    cell("a", 1.0, 1.0, &CALM)
}

fn compare(base: Vec<Value>, new: Vec<Value>, options: &str) -> Outcome {
    let desk = Desk::new();
    desk.write("base", json!({"format": 1, "runs": base}).to_string());
    desk.write("new", json!({"format": 1, "runs": new}).to_string());
    desk.heapquake(&format!("compare base new {options}"))
}

#[test]
fn each_kind_of_change_gets_its_verdict() {
    let cases = [
        (cell("a", 1.01, 1.0, &CALM), "", "no-change", 0),
        (cell("a", 2.0, 1.0, &CALM), "", "worse", 1),
        (cell("a", 0.5, 1.0, &CALM), "", "better", 0),
        (cell("a", 1.3, 1.0, &CALM), "--threshold 50%", "no-change", 0),
        (cell("a", 1.3, 1.0, &[0.4, 0.6, 1.0, 1.7, 2.5]), "", "too-noisy", 0),
        (cell("a", 2.0, 1.0, &[1.0]), "", "too-noisy", 0),
        (cell("a", 2.0, 2.0, &CALM), "", "too-noisy", 0),
        (cell("a", 3.0, 1.5, &CALM), "", "worse", 1),
    ];
    for (new, options, verdict, status) in cases {
        let changes = compare(vec![usual()], vec![new], &format!("--json {options}")).exits(status).json();
        assert_eq!(changes["cells"][0]["changes"][0]["verdict"], verdict, "{changes}");
    }
}

#[test]
fn more_memory_is_a_regression_and_the_table_says_so() {
    let fatter: Value = serde_json::from_str(&usual().to_string().replace("50000000", "70000000")).unwrap();
    let shown = compare(vec![usual()], vec![fatter], "").exits(1).stdout;
    assert!(
        shown.lines().any(|line| line.starts_with("peak memory") && line.contains("+40%") && line.ends_with("worse")),
        "{shown}"
    );
}

#[test]
fn many_cells_widen_the_intervals() {
    let others = || (0..200).map(|number| cell(&number.to_string(), 1.0, 1.0, &CALM));
    let slower = cell("a", 1.18, 1.0, &CALM);
    compare(vec![usual()], vec![slower.clone()], "").exits(1);
    compare(others().chain([usual()]).collect(), others().chain([slower]).collect(), "").exits(0);
}

#[test]
fn a_new_fault_or_a_missing_cell_fails_the_gate() {
    let with = |verdict: &str, fault: Value| json!({"allocator": "a", "workload": "w", "threads": 1, "seed": 1, "verdict": verdict, "fault": fault});
    let failing = with("fail", json!({"kind": "overlap", "message": "", "reproducer": null}));
    assert!(compare(vec![usual()], vec![failing.clone()], "").exits(1).stdout.contains("new fault"));
    assert!(compare(vec![usual()], vec![cell("b", 1.0, 1.0, &CALM)], "").exits(1).stdout.contains("missing"));
    compare(vec![usual()], vec![with("skipped", Value::Null)], "").exits(1);
    compare(vec![failing.clone()], vec![failing.clone()], "").exits(0);
    assert!(compare(vec![failing], vec![usual()], "").exits(0).stdout.contains("fixed"));
}

#[test]
fn other_machines_and_definitions_are_warned_of() {
    let desk = Desk::new();
    desk.write("base", desk.heapquake("run small-churn -a tlsf --ops 1000 --repeat 1 --json").stdout);
    let other = desk.heapquake("run small-churn -a tlsf --ops 2000 --repeat 1 --json").stdout;
    desk.write("new", other.replace("\"cpu\":\"", "\"cpu\":\"another "));
    let shown = desk.heapquake("compare base new").exits(0).stdout;
    assert!(shown.contains("machines differ") && shown.contains("definition of the workload"), "{shown}");
    assert!(!desk.heapquake("compare base base").exits(0).stdout.contains("Warning"));
}

#[test]
fn scripts_that_differ_only_in_a_product_have_different_definitions() {
    let desk = Desk::new();
    let definition = |count: u32| {
        desk.write("s.script", format!("0 calloc a {count}*8\n"));
        let result = desk.heapquake("run s.script -a system --ops 100 --repeat 1 --json").exits(0).json();
        result["runs"][0]["definition"].as_str().unwrap().to_owned()
    };
    assert_ne!(definition(2), definition(2000));
}

#[test]
fn a_gross_change_needs_no_repeats() {
    compare(vec![cell("a", 1.0, 1.0, &[1.0])], vec![cell("a", 22e6 / 7.7e3, 1.0, &[1.0])], "").exits(1);
    let with_tail = |nanos: u64| {
        let text = cell("a", 1.0, 1.0, &[1.0]).to_string().replace("\"p99\":", &format!("\"p99_9\":{nanos},\"p99\":"));
        vec![serde_json::from_str(&text).unwrap()]
    };
    let shown = compare(with_tail(2000), with_tail(2_000_000), "").exits(1).stdout;
    assert!(shown.lines().any(|line| line.starts_with("p99.9") && line.ends_with("worse")), "{shown}");
}

#[test]
fn cells_that_are_each_too_noisy_are_clear_together() {
    let cells = |time: f64| {
        let named = |number: u32| {
            let mut cell = cell("a", time, 1.0, &[0.6, 0.8, 1.0, 1.3, 1.7]);
            cell["workload"] = number.to_string().into();
            cell
        };
        (0..11).map(named).collect()
    };
    let changes = compare(cells(1.0), cells(1.4), "--json").exits(1).json();
    let regressed = changes["cells"].as_array().unwrap().iter().filter(|cell| cell["regressed"] == true);
    assert_eq!(regressed.map(|cell| &cell["name"]).collect::<Vec<_>>(), ["a, its 11 cells pooled"]);
}

#[test]
fn what_cannot_be_told_is_not_called_no_regression() {
    let noisy = || vec![cell("a", 2.0, 1.0, &[1.0])];
    let shown = compare(vec![usual()], noisy(), "").exits(0).stdout;
    assert!(shown.contains("Cannot tell") && !shown.contains("No regression"), "{shown}");
    compare(vec![usual()], noisy(), "--strict").exits(3);
    assert!(compare(vec![usual()], vec![usual()], "--strict").exits(0).stdout.contains("No regression"));
}

#[test]
fn results_of_two_methods_are_warned_of() {
    let desk = Desk::new();
    desk.write("old", json!({"format": 1, "harness": {}, "runs": [usual()]}).to_string());
    desk.write("new", json!({"format": 1, "method": 2, "harness": {}, "runs": [usual()]}).to_string());
    assert!(desk.heapquake("compare old new").exits(0).stdout.contains("different methods, 1 and 2"));
}

#[test]
fn two_libraries_are_measured_in_pairs() {
    let desk = crate::libraries::library("overlap", &[]);
    desk.write("same.c", include_str!("../c/pass_through.c"));
    desk.write(
        "slow.c",
        include_str!("../c/pass_through.c").replace("static long steps;", "static long steps = 50000;"),
    );
    let gate =
        |words: &str| desk.heapquake(&format!("compare {words} mixed-sizes -t 1 --ops 2000 --duration 1s --json"));
    assert_eq!(gate("same.c slow.c").exits(1).json()["cells"][0]["changes"][0]["verdict"], "worse");
    assert!(gate("system ./libmine.so").exits(1).json()["cells"][0]["news"].as_str().unwrap().contains("new fault"));
    desk.heapquake("compare ./libmissing.so ./libmine.so").refuses("No such file");
}

fn with_stalling_library() -> Desk {
    let desk = Desk::new();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/c/stalling.c");
    crate::libraries::compile(&desk, &["-O2", "-shared", "-fPIC", "-fno-builtin", source, "-o", "lib.so"]);
    desk
}

#[test]
fn rare_stalls_are_a_regression_and_count_in_the_throughput() {
    // No short pass reaches the first stall.
    let stalling = "STALL_IN=3 STALL_EVERY=600000 STALL_NANOS=100000000 STALL_SLEEPS=1 ./lib.so";
    let desk = with_stalling_library();
    let mut command = desk.command("compare --strict --json -t 1 --duration 1m ./lib.so");
    let changes = Outcome::from(command.args([stalling, "small-churn"]).output().unwrap()).exits(1).json();
    let cell = &changes["cells"][0];
    assert_eq!(cell["changes"][0]["verdict"], "worse", "{cell}");
    assert!(cell["changes"][0]["ratio"].as_f64() < Some(0.8) && cell["stalls"][1].as_f64() > Some(0.2), "{cell}");
}

#[test]
fn a_small_growth_is_shown_as_it_was_measured() {
    let desk = with_stalling_library();
    let mut command = desk.command("compare --json -t 1 --ops 2000 --duration 500ms ./lib.so");
    let changes = Outcome::from(command.args(["BALLAST_KIB=160 ./lib.so", "small-churn"]).output().unwrap()).json();
    let changes = changes["cells"][0]["changes"].as_array().unwrap();
    let memory = changes.iter().find(|change| change["figure"] == "peak memory").unwrap();
    let [base, new, ratio] = ["base", "new", "ratio"].map(|key| memory[key].as_f64().unwrap());
    assert!(ratio > 1.3 && (ratio * base / new - 1.0).abs() < 0.15 && memory["verdict"] != "worse", "{memory}");

    let with_memory =
        |kib: u32| serde_json::from_str(&usual().to_string().replace("50000000", &(kib << 10).to_string()));
    let shown = compare(vec![with_memory(200).unwrap()], vec![with_memory(380).unwrap()], "").exits(0).stdout;
    assert!(shown.lines().any(|line| line.contains("+90%") && line.ends_with("within 256 KiB")), "{shown}");
}

#[test]
fn what_differs_between_runs_of_one_build_is_no_regression() {
    // Two threads have landed on cores that are further apart, so every repeat agrees on a far longer tail.
    let on_two_threads = |time: f64, p99: u32| {
        let mut cell = cell("a", time, 1.0, &CALM);
        cell["threads"] = 2.into();
        cell["all_calls_ns"]["p99"] = p99.into();
        for repeat in cell["repeats"].as_array_mut().unwrap() {
            repeat["all_calls_ns"]["p99"] = p99.into();
        }
        vec![cell]
    };
    assert!(compare(on_two_threads(1.0, 600), on_two_threads(1.4, 4000), "").exits(0).stdout.contains("Cannot tell"));
    compare(on_two_threads(1.0, 600), on_two_threads(2.0, 600), "").exits(1);
    // A faster machine may hide a slower allocator.
    compare(vec![usual()], vec![cell("a", 1.0, 0.6, &CALM)], "--strict").exits(3);
}
