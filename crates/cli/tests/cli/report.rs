use serde_json::json;

use crate::Desk;

const NAMES: [&str; 4] = ["</script><img src=x onerror=alert(1)>", "a|b", "=1+1", "../../escaped"];

/// A desk whose `result` has a workload with each of those names.
fn awkward_names() -> Desk {
    let desk = Desk::new();
    for (number, name) in NAMES.iter().enumerate() {
        desk.write(
            &format!("{number}.toml"),
            format!("name = '{name}'\nops = 2000\nlive = 10\nsizes = {{ distribution = 'fixed', size = 8 }}"),
        );
    }
    desk.write(
        "result",
        desk.heapquake("run 0.toml 1.toml 2.toml 3.toml -a tlsf -a system --repeat 2 --json").exits(0).stdout,
    );
    desk
}

#[test]
fn names_stay_text_in_every_format() {
    let desk = awkward_names();
    let rendered = |format: &str| desk.heapquake(&format!("report result --format {format}")).exits(0).stdout;
    for format in ["html", "md", "junit", "svg", "hgrm", "hlog"] {
        assert!(!rendered(format).contains("<img"), "{format}");
    }
    assert_eq!(desk.read(&format!("{}/report.html", desk.saved()[0])), rendered("html"));
    assert!(rendered("html").contains("&lt;/script&gt;&lt;img src=x onerror=alert(1)&gt;"));
    assert!(rendered("md").contains("| a\\|b, 1 thread |"));
    let table = rendered("csv");
    let rows: Vec<_> = csv::Reader::from_reader(table.as_bytes())
        .into_records()
        .map(|row| row.unwrap()[1].to_owned())
        .step_by(2)
        .collect();
    assert_eq!(rows, [NAMES[0], NAMES[1], "'=1+1", NAMES[3]]);
}

#[test]
fn no_name_places_a_file_outside_the_folder() {
    let desk = awkward_names();
    desk.heapquake("report result --format hgrm -o deep/er/tables").exits(0);
    let entries = |folder: &str| std::fs::read_dir(desk.path(folder)).unwrap().count();
    assert_eq!((entries("deep"), entries("deep/er"), entries("deep/er/tables")), (1, 1, 4 * 2 * 3));
    let table = desk.read("deep/er/tables/a%7Cb_tlsf_1t_malloc.hgrm");
    assert!(table.starts_with("       Value     Percentile TotalCount 1/(1-Percentile)\n\n"));
    assert!(
        table.contains("1.000000000000       2000\n") && table.contains("Total count    =         2000]"),
        "{table}"
    );
}

#[test]
fn shards_cover_everything_once_and_report_joins_them() {
    let desk = Desk::new();
    let joined = |command: &str| {
        for part in [1, 2] {
            desk.write(
                &format!("part{part}"),
                desk.heapquake(&format!("{command} --ops 500 --shard {part}/2 --json")).exits(0).stdout,
            );
        }
        desk.heapquake("report part1 part2 --format json").exits(0).json()["runs"].as_array().unwrap().clone()
    };
    let cells = joined("run small-churn alignment large-blocks -a tlsf -a slab --repeat 1");
    let names: Vec<_> =
        cells.iter().map(|run| format!("{} {}", run["workload"], run["allocator"]).replace('"', "")).collect();
    assert_eq!(
        names,
        [
            "small-churn tlsf",
            "small-churn slab",
            "large-blocks tlsf",
            "large-blocks slab",
            "alignment tlsf",
            "alignment slab"
        ]
    );
    let cells = joined("check small-churn -a tlsf --seeds 5");
    assert_eq!((cells.len(), &cells[0]["plans"]), (1, &5.into()));
    desk.heapquake("check --shard 3/2").refuses("K from 1 to N");
}

#[test]
fn junit_has_a_case_for_each_cell_and_a_failure_outlasts_a_merge() {
    let desk = Desk::new();
    let passed = desk
        .heapquake("check small-churn exhaustion -a system --ops 500 --seeds 1 --junit out/junit.xml --json")
        .exits(0)
        .stdout;
    assert!(
        desk.read("out/junit.xml")
            .contains(r#"<testsuite name="system" tests="2" failures="0" errors="0" skipped="1">"#)
    );
    desk.write("passed", &passed);
    let fault = r#""verdict":"fail","reason":null,"fault":{"kind":"overlap","message":"a<b"}"#;
    desk.write("failed", passed.replacen(r#""verdict":"pass","reason":null,"fault":null"#, fault, 1));
    let merged = desk.heapquake("report passed failed passed --format junit").exits(0).stdout;
    assert!(
        merged.contains(r#"tests="2" failures="1""#) && merged.contains(r#"<failure type="overlap" message="a&lt;b">"#),
        "{merged}"
    );
    assert!(desk.heapquake("report failed").exits(0).stdout.contains("overlap: system on small-churn"));
}

#[test]
fn a_report_says_which_kind_of_latency_it_shows() {
    let desk = Desk::new();
    for (option, kind) in [("", "Service time of all calls"), ("--rate 100k", "Paced latency")] {
        desk.write(
            "result",
            desk.heapquake(&format!("run small-churn -a tlsf --ops 1000 --repeat 1 --json {option}")).exits(0).stdout,
        );
        assert!(desk.heapquake("report result").exits(0).stdout.contains(kind));
    }
}

#[test]
fn a_truncated_or_newer_result_is_refused() {
    let desk = Desk::new();
    desk.write("short", r#"{"format": 1, "runs": [{"allo"#);
    desk.write("newer", r#"{"format": 99}"#);
    desk.heapquake("report short --format md").refuses("short, line 1: the result is cut short");
    desk.heapquake("compare newer newer").refuses("newer: the result is in format 99");
}

#[test]
fn a_cell_that_stopped_before_the_peak_does_not_lead_on_memory() {
    let leader = |reached: u64| {
        let cell = |name: &str, reached: u64, resident: u64| {
            json!({"allocator": name, "workload": "w", "threads": 1, "seed": 1, "verdict": "pass",
                   "ops_per_second": 1e6, "stopped_at_budget": true, "peak_live_bytes": 1000, "peak_rss_bytes": resident,
                   "repeats": [{"peak_live_bytes": reached, "peak_rss_bytes": resident}]})
        };
        let desk = Desk::new();
        let runs = [cell("slow", reached, 1 << 20), cell("quick", 1000, 4 << 20)];
        desk.write("result", json!({"format": 1, "runs": runs}).to_string());
        let shown = desk.heapquake("report result --format md").exits(0).stdout;
        ["slow (1", "quick (4"].map(|leader| shown.contains(&format!("| {leader}.00 MiB)")))
    };
    assert_eq!((leader(1000), leader(200)), ([true, false], [false, true]));
}

#[test]
fn an_output_folder_stands_for_the_results_in_it() {
    let desk = Desk::new();
    for (allocator, out) in [("tlsf", "one"), ("slab", "one"), ("buddy", "two")] {
        desk.heapquake(&format!("check small-churn -a {allocator} --ops 100 --seeds 1 --out {out}")).exits(0);
    }
    assert_eq!(desk.heapquake("report one two --format json").exits(0).json()["runs"].as_array().unwrap().len(), 3);
    desk.heapquake("report one -o page.pdf").refuses("names no format");
    desk.write("file", "");
    desk.heapquake("report one -o file/page.html").refuses("it is a file");
}
