//! The causes that `run` gives for a slow tail.

use serde_json::Value;

use crate::Desk;
use crate::libraries::compile;

const GROUPS: &str = r#"
[[group]]
name = "small"
threads = 1
sizes = { distribution = "uniform", min = 16, max = 64 }

[[group]]
name = "large"
threads = 1
sizes = { distribution = "uniform", min = 2000, max = 3000 }
"#;

fn saved(desk: &Desk, file: &str) -> String {
    desk.read(&format!("{}/{file}", desk.saved()[0]))
}

/// The cell of a library that stalls for the given cause, and what the terminal says of it.
fn stalled(cause: &str) -> (Value, String) {
    let desk = Desk::new();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/c/stalls.c");
    compile(&desk, &["-shared", "-fPIC", "-O2", "-pthread", "-o", "libstalls.so", source, &format!("-D{cause}")]);
    let text = desk.heapquake("run small-churn -a ./libstalls.so -t 1 --ops 60k --repeat 1").exits(0).stdout;
    let mut results: Value = serde_json::from_str(&saved(&desk, "result.json")).unwrap();
    (results["runs"][0].take(), text)
}

#[cfg(target_arch = "x86_64")]
#[test]
fn each_kind_of_stall_is_named() {
    let planted = [
        ("PAGE_FAULTS", "page-faults", "in page faults, from free"),
        ("SYSTEM_CALL", "system-call", "in mincore, from free"),
        ("MUTEX", "waiting", "waiting for a lock in futex, from free"),
        ("SPIN", "waiting", "waiting for a lock"),
        ("PREEMPTED", "preempted", "preempted"),
        ("CODE", "allocator-code", "in its own sweep_the_lists, from free"),
    ];
    for (planted, cause, words) in planted {
        // The causes rest on samples, and the aim is nine runs in ten. So one miss is no failure.
        let mut printed = Vec::new();
        let is_named = (0..3).any(|_| {
            let (run, text) = stalled(planted);
            printed.push(text.split_whitespace().collect::<Vec<_>>().join(" "));
            run["tail_causes"][0]["cause"] == cause && printed[printed.len() - 1].contains(words)
        });
        assert!(is_named, "{printed:#?}");
    }
}

#[test]
fn the_slices_of_latency_hold_every_call() {
    let desk = Desk::new();
    desk.write("two.toml", GROUPS);
    desk.heapquake("run two.toml -a system --ops 20k --repeat 1").exits(0);
    let results: Value = serde_json::from_str(&saved(&desk, "result.json")).unwrap();
    let run = &results["runs"][0];
    let count = |latency: &Value| latency["count"].as_u64().unwrap();
    let (sizes, times) = (run["latency_by_size"].as_array().unwrap(), run["latency_over_time"].as_array().unwrap());
    let calls = count(&run["all_calls_ns"]);
    assert_eq!(sizes.iter().map(|band| band["up_to"].as_u64().unwrap()).collect::<Vec<_>>(), [64, 4096]);
    assert_eq!(sizes.iter().map(|band| count(&band["latency"])).sum::<u64>(), calls);
    assert_eq!(times.iter().map(count).sum::<u64>(), calls);
    assert_eq!(count(&run["latency_by_group"]["small"]), count(&sizes[0]["latency"]));
    assert_eq!(count(&run["latency_by_group"]["large"]), count(&sizes[1]["latency"]));
    assert!(saved(&desk, "report.html").contains("Latency of each group of threads"));
}
