//! What is said of several thread counts.

use serde_json::{Value, json};

use crate::Desk;
use crate::ranking::{cell, markdown};

#[test]
fn with_no_workload_named_three_run_from_one_thread_to_twice_the_cores() {
    let desk = Desk::new();
    let shown = desk.heapquake("run -a tlsf+arenas --repeat 1 --budget 1m").exits(0).stdout;
    assert_eq!(shown.lines().filter(|line| line.starts_with("tlsf+arenas ")).count(), 3, "{shown}");
    let result: Value = serde_json::from_str(&desk.read(&format!("{}/result.json", desk.saved()[0]))).unwrap();
    let runs = result["runs"].as_array().unwrap();
    let cores = result["machine"]["cores"].as_u64().unwrap();
    for workload in ["small-churn", "mixed-sizes", "remote-frees"] {
        let own = runs.iter().filter(|run| run["workload"] == workload);
        let counts: Vec<u64> = own.map(|run| run["threads"].as_u64().unwrap()).collect();
        assert!(counts.starts_with(&[1, 2]) && counts.ends_with(&[cores, 2 * cores]), "{counts:?}");
    }
    for run in runs {
        let seconds = ["throughput_seconds", "latency_seconds"].map(|key| run["repeats"][0][key].as_f64().unwrap());
        assert!(seconds.iter().all(|&seconds| seconds >= 0.02), "{seconds:?}");
        assert_eq!(run["evenness"].is_number(), run["threads"] != 1);
    }
    let page = desk.read(&format!("{}/report.html", desk.saved()[0]));
    assert_eq!(page.matches("against threads").count(), 3 * 3);
}

#[test]
fn rows_from_a_busy_machine_stay_in_the_ranking_and_are_named_above_it() {
    let at = |threads: usize, mutex: f64, arenas: f64| {
        let more = json!({"threads": threads, "machine_was_busy": threads > 1, "oversubscribed": threads > 2});
        [cell("mutex", "w", &[mutex], more.clone()), cell("arenas", "w", &[arenas], more)]
    };
    let shown = markdown(&[at(1, 5e7, 4e7), at(2, 1e7, 4e7), at(4, 1e7, 4e7), at(8, 1e7, 4e7)].concat());
    let expected = [
        "## Ranking at 1, 2, 4 and 8 threads",
        "for some of what is ranked: w at 2, 4 and 8 threads.**",
        "| arenas | 1.00 |",
        "| mutex | 1.00 | 4.00 | 4.00 | 4.00 |",
    ];
    let places = expected.map(|text| shown.find(text));
    assert!(places[0].is_some() && places.is_sorted(), "{shown}");
}

#[test]
fn allocators_that_cannot_be_told_apart_share_their_places() {
    let around = |rate: f64| [0.98, 1.02, 1.0, 0.99, 1.01].map(|noise| noise * rate);
    let cells = [("a", 1.04e7), ("b", 1e7), ("c", 6.6e6)].map(|(name, rate)| cell(name, "w", &around(rate), json!({})));
    let shown = markdown(&cells);
    let rows = "| a | 1.00 | - | 1.00 | 1 to 2 |\n| b | 1.04 | - | 1.00 | 1 to 2 |\n| c | 1.58 | - | 1.00 | 3 |";
    assert!(shown.contains(rows), "{shown}");
}

#[test]
fn a_starved_thread_and_a_second_speed_are_remarked() {
    let on_two =
        |name: &str, rates: &[f64], evenness: f64| cell(name, "w", rates, json!({"threads": 2, "evenness": evenness}));
    let mut moved = on_two("moved", &[5e6, 5e6, 13e6], 0.9);
    for (repeat, round_trip) in moved["repeats"].as_array_mut().unwrap().iter_mut().zip([400, 400, 100]) {
        repeat["core_round_trip_ns"] = round_trip.into();
        repeat["cores_had_moved"] = (round_trip == 100).into();
    }
    let split = on_two("split", &[2e6, 2e6, 4e6, 4e6], 0.9);
    let shown = markdown(&[on_two("unfair", &[9e7], 0.02), moved, split, on_two("noisy", &[1e6, 2e6, 3e6, 4e6], 0.8)]);
    let remarks = [
        "flatters their time per op: unfair at 2 threads.",
        "busiest thread's: unfair 2%.",
        "cores 400ns apart. While the machine had them 100ns apart, these had another speed: moved 2.60×.",
        "each repeat ran at one of them: split 2.00M and 4.00M.",
        "| moved | 5.00M | 0% |",
    ];
    for remark in remarks {
        assert!(shown.contains(remark), "{remark}\n{shown}");
    }
}
