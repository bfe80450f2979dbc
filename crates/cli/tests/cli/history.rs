//! Many results of the same cells: their labels, their history, and which of them a report shows.

use std::process::Command;

use serde_json::{Value, json};

use crate::Desk;

/// A cell whose five repeats lie within 2% of `rate`.
fn cell(allocator: &str, rate: f64) -> Value {
    let repeats =
        [0.98, 1.0, 1.02, 0.99, 1.01].map(|noise| json!({"ops_per_second": noise * rate, "peak_rss_bytes": 1 << 22}));
    json!({"allocator": allocator, "workload": "w", "threads": 1, "seed": 1, "verdict": "pass", "ops": 100_000,
        "ops_per_second": rate, "peak_rss_bytes": 1 << 22, "repeats": repeats})
}

/// Saves a result for each list of cells, under names that sort the other way from their times.
fn saved(results: impl IntoIterator<Item = Vec<Value>>) -> Desk {
    let desk = Desk::new();
    std::fs::create_dir(desk.path("all")).unwrap();
    for (number, runs) in results.into_iter().enumerate() {
        let started = format!("2030-01-01T{:02}:{:02}:00Z", number / 60, number % 60);
        let result = json!({"format": 1, "method": 3, "label": format!("c{number}"), "started": started, "runs": runs});
        desk.write(&format!("all/{}.json", 9999 - number), result.to_string());
    }
    desk
}

/// Each change as its label, allocator, figure and verdict.
fn changes(desk: &Desk) -> Vec<String> {
    let history = desk.heapquake("report --history all --format json").exits(0).json();
    let line =
        |change: &Value| ["label", "allocator", "figure", "verdict"].map(|key| change[key].as_str().unwrap()).join(" ");
    history["changes"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn a_result_carries_its_label_or_else_the_commit() {
    let desk = Desk::new();
    let names = |option: &str| {
        let result = desk
            .heapquake(&format!("run small-churn -a tlsf -t max --ops 100 --repeat 1 --json {option}"))
            .exits(0)
            .json();
        assert_eq!(result["runs"][0]["threads"], std::thread::available_parallelism().unwrap().get());
        ["label", "commit"].map(|key| result[key].as_str().unwrap_or_default().to_owned())
    };
    let git = |words: &str| {
        let output = Command::new("git").args(words.split(' ')).current_dir(desk.path("")).output().unwrap();
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    };
    git("init");
    assert_eq!(names(""), ["", ""]);
    git("-c user.name=test -c user.email=test@example.org -c commit.gpgsign=false commit --allow-empty -m first");
    let commit = git("rev-parse HEAD");
    assert_eq!(names(""), [&commit[..7], &commit]);
    assert_eq!(names("--label v2"), ["v2", &commit]);
    assert!(desk.heapquake("report --history results --format md").exits(0).stdout.contains("3 results, from 20"));
}

#[test]
fn a_step_is_marked_at_its_result_and_noise_is_not() {
    let wobble = |number: usize| 1.0 + 0.08 * (number as f64 * 2.4).sin();
    let results = (0..200).map(|number| {
        let level = if (120..125).contains(&number) { 0.5 } else { 1.0 };
        let small_gain = if number < 60 { 1.0 } else { 1.2 };
        vec![
            cell("steady", 1e7 * wobble(number)),
            cell("mine", 1e7 * level * wobble(number)),
            cell("tuned", 1e7 * small_gain),
        ]
    });
    let desk = saved(results);
    assert_eq!(
        changes(&desk),
        ["c60 tuned throughput better", "c120 mine throughput worse", "c125 mine throughput better"]
    );
    let page = desk.heapquake("report --history all").exits(0).stdout;
    assert!(page.contains("c120 (2030-01-01 02:00), after c119") && page.matches("<circle").count() == 3);
    let table = desk.heapquake("report --history all --format csv").exits(0).stdout;
    assert_eq!((table.lines().count(), table.matches(",worse,").count()), (601, 1));
    desk.heapquake("report --history all --format hlog").refuses("html, md, csv or json");
}

#[test]
fn a_figure_that_keeps_jumping_between_two_levels_has_not_changed() {
    // It jumps at every third result, except for one long stay at the higher level.
    let is_high = |number: usize| (60..75).contains(&number) || number % 6 < 3;
    let desk = saved((0..150).map(|number| vec![cell("a", if is_high(number) { 9e6 } else { 3e6 })]));
    assert_eq!(changes(&desk), [""; 0]);
}

#[test]
fn three_results_show_a_gross_change_and_a_fault() {
    let failed = json!({"allocator": "b", "workload": "w", "threads": 1, "seed": 1, "verdict": "fail",
        "fault": {"kind": "overlap", "message": "m"}});
    let desk = saved([
        vec![cell("a", 8e6), cell("b", 1e6)],
        vec![cell("a", 8.3e6), failed],
        vec![cell("a", 4e6), cell("b", 1e6)],
    ]);
    assert_eq!(changes(&desk), ["c1 b verdict worse", "c2 b verdict better", "c2 a throughput worse"]);
    let shown = desk.heapquake("report --history all --format md").exits(0).stdout;
    assert!(shown.contains("| a | ops/s | 8.00M | 8.30M | **4.00M worse** |"), "{shown}");

    // A plain report has each allocator once, and the merged data has every measurement.
    let shown = desk.heapquake("report all --format md").exits(0).stdout;
    assert!(!shown.contains("(2)") && shown.contains("**4.00M**") && !shown.contains("8.00M"), "{shown}");
    assert!(shown.contains("b: it failed in 1 earlier result, last in c1") && shown.contains("--history"), "{shown}");
    let merged = desk.heapquake("report all --format json").exits(0).json();
    let names: Vec<&Value> = merged["runs"].as_array().unwrap().iter().map(|run| &run["allocator"]).collect();
    assert_eq!(names, ["a", "b", "a (2)", "b (2)", "a (3)", "b (3)"]);
}

#[test]
fn what_the_machine_or_the_workload_changed_is_not_marked() {
    let with = |rate: f64, key: &str, value: f64| {
        let mut cell = cell("a", rate);
        cell["repeats"].as_array_mut().unwrap().iter_mut().for_each(|repeat| repeat[key] = value.into());
        vec![cell]
    };
    for key in ["reference_ns", "core_round_trip_ns"] {
        assert_eq!(changes(&saved([with(9e6, key, 100.0), with(3e6, key, 400.0)])), [""; 0]);
        assert_eq!(changes(&saved([with(9e6, key, 100.0), with(3e6, key, 100.0)])).len(), 1);
    }
    let mut other = cell("a", 1e6);
    other["definition"] = "other".into();
    let shown =
        saved([vec![cell("a", 9e6)], vec![other]]).heapquake("report --history all --format md").exits(0).stdout;
    assert!(shown.contains("No change is sure") && shown.contains("judged only against its like"), "{shown}");
}

#[test]
fn a_label_stays_text() {
    let desk = Desk::new();
    for (name, rate) in [("one", 9e6), ("two", 1e6)] {
        desk.write(name, json!({"format": 1, "label": "=<img src=x>", "runs": [cell("a", rate)]}).to_string());
    }
    for words in ["--history one two", "--history one two --format md", "one", "one --format md"] {
        let shown = desk.heapquake(&format!("report {words}")).exits(0).stdout;
        assert!(shown.contains("=&lt;img") && !shown.contains("<img"), "{words}");
    }
    assert!(desk.heapquake("report --history one two --format csv").exits(0).stdout.contains(",'=<img"));
}
