//! Who is said to lead, on results whose figures are made up.

use serde_json::{Value, json};

use crate::Desk;

pub(crate) fn cell(allocator: &str, workload: &str, rates: &[f64], more: Value) -> Value {
    let mut cell = json!({"allocator": allocator, "workload": workload, "threads": 1, "seed": 1, "verdict": "pass",
        "ops_per_second": rates[rates.len() / 2], "peak_rss_bytes": 1 << 20,
        "repeats": rates.iter().map(|rate| json!({"ops_per_second": rate, "peak_rss_bytes": 1 << 20})).collect::<Value>()});
    cell.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    cell
}

pub(crate) fn markdown(runs: &[Value]) -> String {
    let desk = Desk::new();
    desk.write("result", json!({"format": 1, "method": 2, "runs": runs}).to_string());
    desk.heapquake("report result --format md").exits(0).stdout
}

#[test]
fn a_partial_cell_has_no_star_and_no_place() {
    let shown = markdown(&[
        cell("cut", "w", &[9e6], json!({"stopped_at_budget": true, "peak_rss_bytes": 1000})),
        cell("whole", "w", &[2e6], json!({})),
        cell("slow", "w", &[1e6], json!({})),
    ]);
    let row = shown.lines().find(|line| line.starts_with("| cut |")).unwrap();
    assert!(!row.contains("**") && shown.contains("No place for cut"), "{shown}");
    assert!(shown.contains("| whole | 1.00 |") && shown.contains("| slow | 2.00 |"), "{shown}");
}

#[test]
fn the_overall_ranking_is_over_the_workloads_that_all_played() {
    let shown = markdown(&[
        cell("bounded", "both", &[1e6], json!({})),
        cell("system", "both", &[1.5e6], json!({})),
        cell("bounded", "exhaustion", &[9e9], json!({})),
        json!({"allocator": "system", "workload": "exhaustion", "threads": 1, "seed": 1, "verdict": "skipped"}),
    ]);
    assert!(shown.contains("| system | 1.00 | - | 1.00 |\n| bounded | 1.50 |"), "{shown}");
}

#[test]
fn a_busy_machine_or_wild_repeats_name_no_leader() {
    let busy = json!({"machine_was_busy": true});
    let wild = [1e6, 2e6, 13e6];
    for runs in [
        [cell("a", "w", &[9e6], busy.clone()), cell("b", "w", &[1e6], busy)],
        [cell("a", "w", &wild, json!({})), cell("b", "w", &wild.map(|rate| rate / 3.0), json!({}))],
    ] {
        let shown = markdown(&runs);
        assert!(
            !shown.contains("**") && shown.contains("none leads") && shown.contains("no overall ranking"),
            "{shown}"
        );
    }
}

#[test]
fn in_a_tie_each_has_its_own_figure() {
    let shown = markdown(&[cell("a", "w", &[1.02e6], json!({})), cell("b", "w", &[1e6], json!({}))]);
    assert!(shown.contains("tie: a (1.02M), b (1.00M)"), "{shown}");
}

#[test]
fn a_wide_gap_is_never_a_tie_and_is_sure_only_with_enough_repeats() {
    let shown = |rates: &[f64]| {
        let slower: Vec<f64> = rates.iter().rev().map(|rate| rate / 1.5).collect();
        markdown(&[cell("a", "w", rates, json!({})), cell("b", "w", &slower, json!({}))])
    };
    let (few, enough) = (shown(&[3e6]), shown(&[2.9e6, 3.05e6, 3e6, 2.95e6, 3.1e6]));
    assert!(few.contains("| a (3.00M); not surely ahead of b (2.00M) |") && few.contains("but not surely"), "{few}");
    assert!(enough.contains("| a (3.00M) |") && !enough.contains("surely"), "{enough}");
}

#[test]
fn the_memory_of_a_replay_that_strayed_is_marked_and_not_ranked() {
    let strayed = json!({"live_bytes_strayed": true, "peak_live_bytes": 4 << 20, "replayed_peak_live_bytes": 1024,
        "peak_rss_bytes": 2048});
    let shown = markdown(&[cell("strayed", "w", &[1e6], strayed), cell("faithful", "w", &[1e6], json!({}))]);
    assert!(shown.contains(r"| \~2.00 KiB |") && shown.contains("| faithful (1.00 MiB) |"), "{shown}");
    assert!(shown.contains("strayed held 1.00 KiB for 4.00 MiB"), "{shown}");
}
