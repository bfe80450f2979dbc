use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use serde_json::Value;

use crate::libraries::compile;
use crate::{Desk, Outcome};

const SOURCE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/c/tried.c");

fn desk() -> Desk {
    let desk = Desk::new();
    compile(&desk, &["-w", "-fno-builtin", "-DLIBRARY", "-shared", "-fPIC", SOURCE, "-o", "lib.so"]);
    compile(&desk, &["-w", "-fno-builtin", SOURCE, "-o", "program"]);
    desk
}

/// `more` are words that may hold spaces. They come before the command.
fn try_with(desk: &Desk, more: &[&str], command: &str) -> Outcome {
    desk.command("try --rounds 2 --json").args(more).arg("--").args(command.split(' ')).output().unwrap().into()
}

fn reasons(result: &Value) -> Vec<&str> {
    result["runs"].as_array().unwrap().iter().map(|run| run["reason"].as_str().unwrap_or("")).collect()
}

#[test]
fn a_fault_under_one_allocator_fails_that_row_alone() {
    let list = "HABIT=crash ./lib.so,HABIT=exit ./lib.so,HABIT=chatter ./lib.so,HABIT=hang ./lib.so,./lib.so";
    let result = try_with(&desk(), &["-a", list, "--timeout", "3s"], "./program").exits(1).json();
    let wanted = ["", "SIGSEGV", "status 3", "output differs", "did not end", ""];
    for ((reason, wanted), run) in reasons(&result).into_iter().zip(wanted).zip(result["runs"].as_array().unwrap()) {
        assert!(reason.contains(wanted) && reason.is_empty() == wanted.is_empty(), "{reason}");
        assert_eq!((run["verdict"] == "pass", run["wall_seconds"].is_number()), (wanted.is_empty(), wanted.is_empty()));
    }
    assert!(result["recommendation"].is_null() && result["runs"][5]["against_system"]["wall"]["high"].is_number());
}

#[test]
fn an_output_that_is_never_the_same_is_not_compared() {
    let result = try_with(&desk(), &["-a", "./lib.so"], "./program pid").exits(0).json();
    assert!(result["notes"][0].as_str().unwrap().contains("differs from run to run"));
}

#[test]
fn a_program_that_the_allocator_cannot_reach_gets_no_figures() {
    let desk = desk();
    compile(&desk, &["-w", "-fno-builtin", "-static", SOURCE, "-o", "static"]);
    compile(&desk, &["-w", "-fno-builtin", "-DOWN_MALLOC", SOURCE, "-o", "own"]);
    for (command, cause) in [
        ("./static", "static is statically linked"),
        ("env ./static", "static is statically linked"),
        ("env -i ./program", "without LD_PRELOAD"),
        ("./own", "defines its own malloc"),
        ("cat missing", "--ignore-failure"),
        ("./missing", "cannot run ./missing"),
    ] {
        try_with(&desk, &["-a", "./lib.so"], command).refuses(cause);
    }
    try_with(&desk, &["-a", "LD_PRELOAD=/none.so system"], "./program").refuses("no such library");
    try_with(&desk, &["-a", "tlsf"], "./program").refuses("cannot be preloaded");
    try_with(&desk, &["--prepare", "echo no >&2; false"], "./program")
        .refuses("--prepare exited with status 1, after it wrote: no");
}

#[test]
fn each_run_is_prepared_and_gets_the_same_input_and_no_shell() {
    let desk = desk();
    let mut command = desk.command("try --rounds 2 -a glibc,./lib.so --prepare");
    command.args(["printf + >>$PWD/';x'", "--", "tee", "-a", ";x"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"in").unwrap();
    let said = Outcome::from(child.wait_with_output().unwrap()).exits(0).stdout;
    assert_eq!(desk.read(";x"), "+in".repeat(6));
    assert!(said.contains("\nglibc") && !said.contains("\nsystem"), "{said}");
}

#[test]
fn an_input_that_never_ends_keeps_no_one_waiting() {
    let desk = desk();
    let mut child = desk
        .command("try --rounds 2 -a ./lib.so -- ./program")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    let _open = child.stdin.take();
    assert!(child.wait().unwrap().success());
}

#[test]
fn memory_is_that_of_the_whole_tree() {
    let result = desk().heapquake("try --rounds 1 -a system --json -- ./program family").exits(0).json();
    assert!((80 << 20..90 << 20).contains(&result["runs"][0]["peak_rss_bytes"].as_u64().unwrap()), "{result}");
}

#[test]
fn a_server_is_waited_for_and_its_crash_is_its_allocators() {
    let more = ["-a", "./lib.so,HABIT=crash ./lib.so", "--while", "./program client"];
    let result = try_with(&desk(), &more, "./program server").exits(1).json();
    assert_eq!(reasons(&result), ["", "", "the server was killed by SIGSEGV"]);
}

#[test]
fn an_interrupt_leaves_no_process_behind() {
    let desk = Desk::new();
    desk.write("script", "trap '' INT TERM\n(setsid sleep 600 & echo $! >draft)\nmv draft pid\nsleep 600\n");
    let mut child =
        desk.command("try -a system -- sh script").stdin(Stdio::null()).stdout(Stdio::null()).spawn().unwrap();
    while !desk.path("pid").exists() {
        std::thread::sleep(Duration::from_millis(10));
    }
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(130));
    assert!(test_kill_process(Pid::from_raw(desk.read("pid").trim().parse().unwrap()).unwrap()).is_err());
}

#[test]
fn a_format_1_result_opens_in_every_form_and_its_text_stays_text() {
    let desk = Desk::new();
    let sample = include_str!("../samples/try-1.json");
    desk.write("try.json", sample);
    let report = |format: &str| desk.heapquake(&format!("report try.json -f {format}")).exits(0);
    assert_eq!(report("json").json(), serde_json::from_str::<Value>(sample).unwrap());
    assert!(report("md").stdout.contains("LD_PRELOAD=") && report("svg").stdout.contains("jemalloc"));
    desk.write("try.json", sample.replace("jemalloc", "=<b>"));
    assert!(["html", "md", "svg", "junit"].iter().all(|format| report(format).stdout.contains("=&lt;b&gt;")));
    assert!(!report("html").stdout.contains("<b>") && report("csv").stdout.contains("\n'=<b>,pass"));
    desk.heapquake("report try.json -f hlog").refuses("no latencies");
    desk.heapquake("compare try.json try.json").refuses("result of `try`");
}

#[test]
fn misuse_tells_a_message_from_a_crash_and_from_nothing() {
    let desk = Desk::new();
    let start = "void *__libc_malloc(unsigned long); void *malloc(unsigned long size) { return __libc_malloc(size); }";
    desk.write("deaf.c", format!("{start} void free(void *block) {{}}"));
    desk.write("frail.c", format!("{start} void free(void *block) {{ if ((long)block % 16) __builtin_trap(); }}"));
    let result = desk.heapquake("misuse -a system,./deaf.c,./frail.c --json").exits(0).json();
    let runs = result["runs"].as_array().unwrap();
    let at_the_smallest = |run: &&Value| run["mistake"] == "free-of-misaligned" && run["size"] == 32;
    let outcomes: Vec<_> = runs.iter().filter(at_the_smallest).map(|run| run["outcome"].as_str().unwrap()).collect();
    assert_eq!((runs.len(), outcomes), (3 * 36, vec!["stopped", "unnoticed", "crashed"]));
    assert!(runs[0]["message"].as_str().unwrap().contains("double free"));
}

fn with_service() -> Desk {
    let desk = Desk::new();
    compile(&desk, &["-w", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/c/service.c"), "-o", "service"]);
    desk
}

#[test]
fn a_clients_latency_is_the_goal_and_the_advice_names_what_is_kept() {
    let desk = with_service();
    let mut command = desk.command("try --rounds 4 --goal p99 --idle 50ms --json -a");
    command.args(["HOARDS=1 LATENCY=600.00us system", "--while", "./service client", "--", "./service"]);
    let result = Outcome::from(command.output().unwrap()).exits(0).json();
    let advice = result["advice"].as_str().unwrap();
    assert!(advice.contains("p99 is 0.50") && advice.contains("600µs against 1.20ms"), "{advice}");
    assert!(advice.contains("kept RSS is"), "{advice}");
    assert_eq!(result["line"], "HOARDS=1 LATENCY=600.00us ./service");
    let kept = |run: usize| result["runs"][run]["kept_rss_bytes"].as_u64().unwrap() >> 20;
    assert!(kept(0) < 12 && kept(1) >= 24, "{result}");
    let page = desk.read(&format!("{}/report.html", desk.saved()[0]));
    assert!(page.contains("Memory over time") && page.contains("<circle") && page.contains("kept RSS"));
}

#[test]
fn a_programs_own_output_has_metrics_too() {
    let desk = Desk::new();
    desk.write("job", "echo \"hits: ${HITS:-100}\" >&2\n");
    let advice = |metric: &str| {
        let mut command = desk.command("try --rounds 4 --json --metric");
        let output = command.args([metric, "-a", "HITS=200 system", "--", "sh", "job"]).output().unwrap();
        Outcome::from(output).exits(0).json()["advice"].as_str().unwrap().to_owned()
    };
    assert!(advice("hits:higher=hits: (\\d+)").starts_with("Use HITS=200 system: hits is 2.00×"));
    assert!(advice("hits=hits: (\\d+)").starts_with("Keep system"));
}

#[test]
fn a_metric_or_a_goal_that_cannot_be_had_is_refused() {
    let desk = Desk::new();
    for (more, cause) in [
        (&["--metric", "lag"][..], "expected NAME=PATTERN"),
        (&["--metric", "lag=lag: [0-9]+"], "needs a group"),
        (&["--metric", "lag=(["], "--metric lag=(["),
        (&["--metric", "lag=(.)", "--metric", "LAG=(.)"], "given twice"),
        (&["--metric", "lag=lag: (.+)"], "printed no number"),
        (&["--goal", "p99"], "wrk needs --latency"),
        (&["--goal", "joy"], "expected one of time"),
        (&["--goal", "kept"], "needs --while"),
    ] {
        try_with(&desk, &[more, &["-a", "system"]].concat(), "echo lag: none").refuses(cause);
    }
}

#[test]
fn a_stored_result_with_metrics_opens_whole() {
    let desk = Desk::new();
    let sample = include_str!("../samples/try-1-metrics.json");
    desk.write("try.json", sample);
    let report = |format: &str| desk.heapquake(&format!("report try.json -f {format}")).exits(0);
    assert_eq!(report("json").json(), serde_json::from_str::<Value>(sample).unwrap());
    assert!(report("csv").stdout.contains(",kept_rss_bytes,") && report("md").stdout.contains("| p99 |"));
    desk.write("try.json", sample.replace("p99", "=<b>"));
    assert!(["html", "md", "svg"].iter().all(|format| !report(format).stdout.contains("<b>")));
    assert!(report("html").stdout.contains("Memory over time") && report("csv").stdout.contains(",'=<b>,"));
}
