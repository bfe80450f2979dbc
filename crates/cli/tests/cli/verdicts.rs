//! How a library is loaded, and what a check says of one with several faults or a narrower promise.

use serde_json::Value;

use crate::libraries::{ONE_ROUND, caught, compile, library};

fn faults(result: &Value) -> Vec<&Value> {
    result["runs"].as_array().unwrap().iter().map(|run| &run["fault"]).filter(|fault| !fault.is_null()).collect()
}

const BRIEF: &str = "check start-up random -a ./libmine.so --seeds 1";

#[test]
fn five_faults_get_five_reports_with_the_gravest_first() {
    let desk = library("crash misaligned calloc-not-zero realloc-contents size-overflow", &[]);
    let result = desk.heapquake("check random edge-sizes mixed-sizes -a ./libmine.so --seeds 2 --json").exits(1).json();
    let mut kinds: Vec<&str> = faults(&result).iter().map(|fault| fault["kind"].as_str().unwrap()).collect();
    assert_eq!(kinds[0], "crash");
    kinds.sort_unstable();
    assert_eq!(kinds, ["calloc-not-zero", "crash", "misaligned", "realloc-contents", "size-overflow"]);
    for fault in faults(&result) {
        let script = desk.read(fault["reproducer"].as_str().unwrap());
        assert!(script.lines().count() <= 10, "{script}");
    }
}

#[test]
fn the_option_that_a_report_ends_with_accepts_its_fault() {
    for (bug, kind) in
        [("misaligned", "misaligned"), ("ignores-alignment", "misaligned"), ("size-overflow", "size-overflow")]
    {
        let desk = library(bug, &[]);
        let fault = caught(&desk, "edge-sizes posix_memalign", &[kind]);
        let accept = fault["accept"].as_str().unwrap();
        desk.heapquake(&format!("check edge-sizes posix_memalign -a ./libmine.so --seeds 1 {accept}")).exits(0);
    }
}

#[test]
fn the_lines_that_a_message_cites_are_marked() {
    let desk = library("overlap", &[]);
    desk.write("s", "0 malloc a 16\n0 malloc b 300\n0 free b\n0 malloc c 300\n0 malloc d 300\n");
    let said = desk.heapquake("check s -a ./libmine.so --seeds 1 --shrink-time 0").exits(1).stdout;
    let marked: Vec<&str> = said.lines().filter_map(|line| Some(line.split_once("  # ")?.1)).collect();
    assert_eq!(marked, ["operation 3", "operation 4"], "{said}");
}

#[test]
fn an_unbounded_heap_must_serve_ordinary_requests() {
    caught(&library("stops-serving", &[]), "--shrink-time 0", &["refused-request"]);
}

#[test]
fn a_library_that_calls_itself_under_its_lock_hangs() {
    caught(&library("reenters", &[]), "--shrink-time 0 --timeout 1s", &["hang"]);
}

#[test]
fn a_library_is_the_malloc_unless_it_is_opened() {
    let desk = library("frees-libc-block", &[]);
    desk.heapquake(BRIEF).exits(0);
    desk.heapquake("run small-churn -a ./libmine.so --ops 1000 --repeat 1").exits(0);
    desk.heapquake("check start-up -a ./libmine.so:load=dlopen --seeds 1 --shrink-time 0").exits(1);
}

#[test]
fn a_library_that_cannot_be_opened_is_tested() {
    library("none", &["-Wl,-z,nodlopen"]).heapquake(BRIEF).exits(0);
}

#[test]
fn a_library_with_only_malloc_and_free_is_tested_on_those() {
    let desk = library("none", &["-DFOUR_FUNCTIONS", "-Dcalloc=other_calloc", "-Drealloc=other_realloc"]);
    let outcome = desk.heapquake(BRIEF).exits(0);
    assert!(outcome.stdout.contains("does not define calloc, realloc"), "{}", outcome.stdout);
}

#[test]
fn an_allocator_has_its_own_environment() {
    let desk = library("crash-if-told", &[]);
    desk.heapquake(BRIEF).exits(0);
    let mut command = desk.command("check start-up --seeds 1 --shrink-time 0 -a");
    crate::Outcome::from(command.arg("CRASH='yes, now' ./libmine.so").output().unwrap()).exits(1);
}

#[test]
fn with_one_thread_a_missing_lock_is_no_fault() {
    let desk = library("missing-lock", &[]);
    let result = desk.heapquake(&format!("check -a ./libmine.so -t 1 {ONE_ROUND} --json")).exits(0).json();
    let runs = result["runs"].as_array().unwrap();
    assert!(runs.iter().all(|run| run["verdict"] == "skipped" || run["threads"] == 1));
    let trace = runs.iter().find(|run| run["workload"] == "python-threads").unwrap();
    assert!(trace["reason"].as_str().unwrap().contains("only one was asked for"), "{trace}");
}

#[test]
fn junit_names_do_not_change_with_the_verdict() {
    let names = |bug: &str, status: i32| {
        let desk = library(bug, &[]);
        desk.heapquake(&format!("{BRIEF} --shrink-time 0 --junit j.xml")).exits(status);
        let xml = desk.read("j.xml");
        let cases = xml.split("<testcase ").skip(1).map(|case| case.split('"').take(4).collect::<String>());
        let mut cases: Vec<String> = cases.collect();
        cases.sort();
        cases
    };
    let passing = names("none", 0);
    assert_eq!(passing, names("realloc-contents", 1));
    assert!(passing.len() == 2 && passing.iter().all(|case| !case.contains(".so")), "{passing:?}");
}

#[test]
fn a_check_that_is_killed_leaves_no_green_junit_file() {
    let desk = library("none", &[]);
    let mut check = desk.command("check -a ./libmine.so --duration 5m --junit j.xml").spawn().unwrap();
    while !desk.path("j.xml").exists() {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    check.kill().unwrap();
    check.wait().unwrap();
    assert!(desk.read("j.xml").contains("<error"), "{}", desk.read("j.xml"));
}

#[cfg(target_arch = "x86_64")]
#[test]
fn threads_are_held_in_the_library_behind_a_proxy() {
    let renames = ["malloc", "calloc", "realloc", "free"].map(|name| format!("-D{name}=inner_{name}"));
    let flags: Vec<&str> = renames.iter().map(String::as_str).chain(["-g", "-DFOUR_FUNCTIONS"]).collect();
    let desk = library("missing-lock", &flags);
    std::fs::rename(desk.path("libmine.so"), desk.path("libinner.so")).unwrap();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/c/proxy.c");
    compile(&desk, &["-shared", "-fPIC", source, "-o", "libmine.so", "-L.", "-linner", "-Wl,-rpath,$ORIGIN"]);
    let fault = caught(
        &desk,
        "schedules --shrink-time 0",
        &["overlap", "corruption", "crash", "calloc-not-zero", "realloc-contents", "misaligned"],
    );
    assert!(fault["shrunk"]["schedule"].as_str().unwrap().contains("small_malloc.c:"), "{fault}");
}
