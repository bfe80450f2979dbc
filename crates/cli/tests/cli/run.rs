use std::os::unix::process::CommandExt;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};

use crate::{Desk, Outcome};

#[test]
fn the_result_has_the_promised_fields_and_is_saved() {
    let desk = Desk::new();
    let outcome =
        desk.heapquake("run small-churn -a TLSF+spin -t 2 --ops 10k --repeat 3 --seed 7 --budget 5m --json").exits(0);
    assert_eq!(desk.read(&format!("{}/result.json", desk.saved()[0])), outcome.stdout);
    let result = outcome.json();
    let run = &result["runs"][0];
    let expected = serde_json::json!({"allocator": "TLSF+spin", "workload": "small-churn", "threads": 2, "seed": 7,
        "verdict": "pass", "fault": null, "ops": 10_000, "failed_allocations": 0});
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(run.get(key), Some(value)));
    assert_eq!((&result["format"], &run["latency_ns"]["malloc"]["count"]), (&1.into(), &15_000.into()));
    let percentiles =
        ["p50", "p99", "p99_9", "p99_99", "max"].map(|key| run["latency_ns"]["free"][key].as_u64().unwrap());
    assert!(percentiles.is_sorted());
    assert_eq!(run["repeats"].as_array().unwrap().len(), 3);
    for figure in [
        &run["ops_per_second"],
        &run["peak_live_bytes"],
        &result["harness"]["clock_step_ns"],
        &result["harness"]["loop_cost_ns"],
    ] {
        assert!(figure.as_f64().unwrap() > 0.0);
    }
}

#[test]
fn the_table_fits_and_marks_the_best() {
    let long = "buddy:header=0:min-block=16:split=smallest+arenas";
    let desk = Desk::new();
    let mut command = desk.command(&format!("run bursts exhaustion -a tlsf -a system -a {long} --ops 20k --repeat 1"));
    let outcome = Outcome::from(command.env("COLUMNS", "80").output().unwrap()).exits(0);
    for line in outcome.stdout.lines().chain(outcome.stderr.lines()) {
        assert!(line.chars().count() <= 80 && !line.contains('\x1b'), "{line}");
    }
    assert!(!outcome.stderr.contains(": pass"), "{}", outcome.stderr);
    assert!(outcome.stdout.lines().any(|line| !line.starts_with('*') && line.contains('*')));
    assert!(outcome.stdout.contains("skipped: the workload fills a bounded heap") && outcome.stdout.contains(long));
}

#[test]
fn wrong_input_is_refused_before_anything_runs() {
    let desk = Desk::new();
    desk.write("file", "");
    desk.write("bad.toml", "live = 1\nthreds = 2\n");
    let cases = [
        ("run -a tslf", "did you mean `tlsf`?"),
        ("run -a tlsf+arena", "did you mean `arenas`?"),
        ("run -a buddy:minblock=64", "did you mean `min-block`?"),
        ("run -a buddy:min-block=100", "power of two"),
        ("run -a system+spin", "its own sharing"),
        ("run small-chrun", "did you mean `small-churn`?"),
        ("run missing.toml", "missing.toml: No such file"),
        ("run bad.toml", "bad.toml, line 2: unknown key `threds`"),
        ("run -t 0", "threads: 0"),
        ("run --ops 0", "ops must be"),
        ("run --repeat 0", "repeats: 0"),
        ("run --memory-limit 1M", "above the memory limit"),
        ("run --out file/below", "cannot write to the folder"),
        ("check --duration never", "not a duration"),
    ];
    for (words, cause) in cases {
        desk.heapquake(words).refuses(cause);
    }
    assert_eq!(desk.saved(), [""; 0]);
}

#[test]
fn skipping_everything_is_no_pass() {
    let outcome = Desk::new().heapquake("run exhaustion -a system").exits(2);
    assert!(outcome.stderr.contains("nothing could be run"));
}

#[test]
fn ctrl_c_keeps_the_finished_cells_and_leaves_no_child() {
    let desk = Desk::new();
    for (name, length) in [("quick", "ops = 1000"), ("endless", "duration = '1h'")] {
        desk.write(
            &format!("{name}.toml"),
            format!("{length}\nlive = 10\nsizes = {{ distribution = 'fixed', size = 8 }}"),
        );
    }
    let mut command = desk.command("run quick.toml endless.toml -a tlsf --json");
    let child = command.process_group(0).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // Only a pass of the endless workload lasts for seconds.
    let children = || std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", child.id())).unwrap();
    loop {
        let before = children();
        std::thread::sleep(std::time::Duration::from_secs(2));
        if !before.is_empty() && children() == before {
            break;
        }
    }
    let group = Pid::from_child(&child);
    kill_process_group(group, Signal::INT).unwrap();

    let outcome = Outcome::from(child.wait_with_output().unwrap()).exits(130);
    assert!(test_kill_process_group(group).is_err());
    assert_eq!(desk.read(&format!("{}/result.json", desk.saved()[0])), outcome.stdout);
    assert_eq!((outcome.json()["runs"].as_array().unwrap().len(), &outcome.json()["interrupted"]), (1, &true.into()));
}

#[test]
fn list_has_a_line_for_each_and_a_closed_pipe_ends_quietly() {
    let desk = Desk::new();
    let listed = desk.heapquake("list").exits(0).stdout;
    for name in ["first-fit", "slab", "system", "small-churn", "exhaustion"] {
        assert_eq!(listed.lines().filter(|line| line.split_whitespace().next() == Some(name)).count(), 1);
    }
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(Outcome::from(desk.command("list").stdout(writer).output().unwrap()).exits(0).stderr, "");
}

#[test]
fn processes_are_killed_and_replaced_and_the_heap_stays_whole() {
    let desk = Desk::new();
    // Only one kill in several lands inside the lock, so it takes a hundred to be sure of a recovery.
    let words = "run -a shared-memory -a tlsf --processes 4 --kill-every 2ms --ops 800k --timeout 2m --json";
    let result = desk.heapquake(words).exits(0).json();
    let [shared, other] = [0, 1].map(|cell| &result["runs"][cell]);
    assert_eq!([&shared["verdict"], &other["verdict"]], ["pass", "skipped"]);
    let [kills, recoveries] = ["kills", "recoveries"].map(|key| shared[key].as_u64().unwrap());
    assert!(
        0 < recoveries && recoveries <= kills && shared["latency_ns"]["malloc"]["count"].as_u64() > Some(0),
        "{kills} {recoveries}"
    );
    assert!(shared["hand_offs"].as_u64() > Some(0), "{shared}");
    desk.heapquake("run --kill-every 5ms").refuses("--processes");
}

#[test]
fn a_producer_and_a_consumer_that_are_killed_lose_no_block() {
    let words = "run producer-consumer -a shared-memory --processes 2 --kill-every 5ms --ops 50k --repeat 1 --json";
    let result = Desk::new().heapquake(words).exits(0).json();
    let run = &result["runs"][0];
    assert!(run["verdict"] == "pass" && run["kills"].as_u64() > Some(0), "{run}");
    assert!(run["hand_offs"].as_u64() > Some(50_000), "{run}");
}
