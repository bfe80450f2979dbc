//! `run --set`

use serde_json::{Value, json};

use crate::Desk;

const PROFILE: &str = "ops = 2000\nlive = 10\nsizes = { distribution = 'fixed', size = 100 }\n";

fn desk() -> Desk {
    let desk = Desk::new();
    desk.write("p.toml", PROFILE);
    desk
}

#[test]
fn every_combination_is_run_and_stays_apart_in_every_report() {
    let desk = desk();
    let words = "run p.toml -a tlsf --repeat 1 --set live=40,20 --set sizes.size=1KiB,64 --json";
    let outcome = desk.heapquake(words).exits(0);
    desk.write("all.json", &outcome.stdout);
    let mut result = outcome.json();
    let each = |key: &str| result["runs"].as_array().unwrap().iter().map(|run| run[key].clone()).collect::<Vec<_>>();
    assert_eq!(each("peak_live_bytes"), [40 * 1024, 40 * 64, 20 * 1024, 20 * 64]);
    assert_eq!(each("parameters")[2], json!({"live": "20", "sizes.size": "1KiB"}));
    assert_eq!(
        each("profile")[2],
        json!({"ops": 2000, "live": 20, "sizes": {"distribution": "fixed", "size": "1KiB"}})
    );

    let report = |format: &str| desk.heapquake(&format!("report all.json --format {format}")).exits(0).stdout;
    let page = report("html");
    for figure in ["Throughput", "Tail latency (p99.9)", "against sizes.size; live=20"] {
        assert!(page.contains(figure), "{figure}");
    }
    assert_eq!(page.matches("Throughput against live").count(), 2);
    assert!(page.find("<h3>live=20, sizes.size=64").unwrap() < page.find("<h3>live=40, sizes.size=1KiB").unwrap());
    let table = report("csv");
    assert!(table.contains("parameters.live,parameters.sizes.size\n") && table.ends_with(",20,64\n"), "{table}");
    assert_eq!(report("junit").matches("<testcase").count(), 4);
    assert_eq!(report("hlog").matches("Tag=p_live=20_sizes%2Esize=64_tlsf_1t_all,").count(), 1);
    assert_eq!(report("md").matches("\n## p ").count(), 4);

    // Two halves of a sweep merge into the whole, and a point is compared only with itself.
    let second = result["runs"].as_array_mut().unwrap().split_off(2);
    desk.write("first.json", result.to_string());
    result["runs"] = Value::from(second);
    desk.write("second.json", result.to_string());
    assert_eq!(desk.heapquake("report first.json second.json --format csv").exits(0).stdout, table);
    let changes = desk.heapquake("compare all.json second.json --json").exits(1).json();
    let is_missing = |cell: &&Value| cell["news"] == "missing from the new result";
    let missing: Vec<_> = changes["cells"].as_array().unwrap().iter().filter(is_missing).collect();
    assert!(missing.len() == 2 && missing.iter().all(|cell| cell["name"].as_str().unwrap().contains("live=40")));
}

#[test]
fn a_value_may_hold_commas_and_options_are_part_of_the_profile() {
    let words = "run p.toml -a tlsf --repeat 1 --ops 500 -t 2 --set alignments=[16,64],32 --json";
    let result = desk().heapquake(words).exits(0).json();
    let profile = &result["runs"][0]["profile"];
    assert_eq!(
        [&profile["alignments"], &profile["ops"], &profile["threads"]],
        [&json!([16, 64]), &json!(500), &json!(2)]
    );
    assert_eq!(result["runs"][1]["parameters"], json!({"alignments": "32"}));
}

#[test]
fn a_key_of_a_group_is_swept_and_the_threads_follow() {
    let desk = desk();
    let groups = "[[group]]\nname = 'net'\nfreed_by = 'worker'\n[[group]]\nname = 'worker'\n";
    desk.write("groups.toml", format!("{PROFILE}{groups}"));
    let result = desk.heapquake("run groups.toml -a tlsf --repeat 1 --set worker.threads=2,1 --json").exits(0).json();
    assert_eq!([0, 1].map(|point| &result["runs"][point]["threads"]), [3, 2]);
    assert_eq!(result["runs"][0]["profile"]["group"][1], json!({"name": "worker", "threads": 2}));
    let page = desk.read(&format!("{}/report.html", desk.saved()[0]));
    assert!(page.contains("Throughput against worker.threads, in ops per second<"));
    desk.heapquake("run groups.toml --set wroker.threads=2").refuses("net, worker");
}

#[test]
fn a_wrong_key_or_value_is_refused_before_anything_runs() {
    let desk = desk();
    desk.write("phases.toml", format!("{PROFILE}[[phase]]\nlive = 5\n[[phase]]\nlive = 50\n"));
    for (words, cause) in [
        ("p.toml --set liev=1,2", "did you mean `live`?"),
        ("p.toml --set live=1,many", "cannot set live=many: live: `many` is not a count"),
        ("p.toml --set live=1,", "a value is missing"),
        ("p.toml --set live", "live=1k,10k"),
        ("p.toml --set live=1 --set LIVE=2", "set twice"),
        ("p.toml --set threads=1,2 -t 4", "another option takes its place"),
        ("p.toml --set live=1k,1000", "give the same profile"),
        ("phases.toml --set live=1,2", "phase.1.live"),
        ("phases.toml --set phase.3.live=1", "from 1 to 2"),
        ("buddy-example --set live=1", "only a profile has keys"),
        ("--set live=1", "name the profile"),
    ] {
        desk.heapquake(&format!("run -a tlsf {words}")).refuses(cause);
    }
    assert!(desk.saved().is_empty());
}
