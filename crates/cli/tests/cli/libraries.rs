//! C libraries: sound ones pass, and each planted bug is caught under its name and shrunk.

use std::process::Command;

use serde_json::Value;

use crate::{Desk, Outcome};

pub(crate) fn compile(desk: &Desk, arguments: &[&str]) {
    let output = Command::new("cc").args(arguments).current_dir(desk.path(".")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// A desk with `libmine.so` on it.
pub(crate) fn library(bug: &str, flags: &[&str]) -> Desk {
    let desk = Desk::new();
    let (source, bug) = (concat!(env!("CARGO_MANIFEST_DIR"), "/tests/c/small_malloc.c"), format!("-DBUG=\"{bug}\""));
    compile(
        &desk,
        &[&["-shared", "-fPIC", "-O1", "-fno-builtin-malloc", "-o", "libmine.so", source, &bug], flags].concat(),
    );
    desk
}

/// The check ends at its first fault, so the long times here cost nothing but on a busy machine.
pub(crate) fn caught(desk: &Desk, options: &str, kinds: &[&str]) -> Value {
    // A short check follows growth less far, before it calls it a leak. A race needs the long one.
    let length = if kinds == ["unbounded-growth"] && !options.contains("growth-races") {
        "--duration 2s --seeds 20"
    } else {
        "--duration 5m"
    };
    let result = desk.heapquake(&format!("check -a ./libmine.so --json --fail-fast {length} {options}"));
    let fault = result.exits(1).json()["runs"][0]["fault"].clone();
    assert!(kinds.iter().any(|&kind| fault["kind"] == kind), "{} {}", fault["kind"], fault["message"]);
    fault
}

/// Whether the C program of `fault` passes with `library` preloaded.
pub(crate) fn program_passes(desk: &Desk, fault: &Value, library: Option<&str>) -> bool {
    let source = fault["reproducer"].as_str().unwrap().replace(".script", ".c");
    let program = source.trim_end_matches(".c");
    if !desk.path(program).exists() {
        compile(desk, &["-O2", "-Wall", "-Werror", "-pthread", &source, "-o", program]);
    }
    let preload = library.map(|name| desk.path(name)).unwrap_or_default();
    Command::new(desk.path(program)).env("LD_PRELOAD", preload).output().unwrap().status.success()
}

fn assert_shrinks(bug: &str, kind: &str, options: &str) {
    let desk = library(bug, &[]);
    let fault = caught(&desk, &format!("--shrink-time 3m {options}"), &[kind]);
    let script = fault["reproducer"].as_str().unwrap();
    assert!((1..=10).contains(&desk.read(script).lines().count()), "{}", desk.read(script));
    assert_eq!(fault["shrunk"]["needs_concurrency"], false);
    if kind != "unbounded-growth" {
        caught(&desk, &format!("{script} --shrink-time 0 {options}"), &[kind]);
    }

    assert!(!program_passes(&desk, &fault, Some("libmine.so")));
    assert!(kind == "unbounded-growth" || program_passes(&desk, &fault, None));
}

macro_rules! deterministic {
    ($($test:ident: $bug:literal is $kind:literal $($options:literal)?,)*) => {$(
        #[test]
        fn $test() {
            assert_shrinks($bug, $kind, concat!("" $(, $options)?));
        }
    )*};
}

deterministic! {
    misaligned: "misaligned" is "misaligned",
    ignores_alignment: "ignores-alignment" is "misaligned",
    aligned_alloc_only: "aligned-alloc-only" is "misaligned",
    overlap: "overlap" is "overlap",
    corruption: "corruption" is "corruption",
    realloc_contents: "realloc-contents" is "realloc-contents",
    failed_realloc_frees: "failed-realloc-frees" is "overlap",
    calloc_not_zero: "calloc-not-zero" is "calloc-not-zero",
    calloc_overflow: "calloc-overflow" is "size-overflow",
    size_overflow: "size-overflow" is "size-overflow",
    usable_size: "usable-size" is "usable-size",
    lost_capacity: "lost-capacity" is "lost-capacity",
    growth: "growth" is "unbounded-growth" "growth-small",
    crash: "crash" is "crash",
    hang: "hang" is "hang" "--timeout 2s",
}

#[test]
fn error_code() {
    assert!(caught(&library("error-code", &[]), "", &["error-code"])["message"].as_str().unwrap().contains("EINVAL"));
}

#[test]
fn the_usable_size_of_an_empty_aligned_block() {
    caught(&library("empty-usable-size", &[]), "malloc_usable_size --shrink-time 0", &["usable-size", "crash"]);
}

#[test]
fn a_missing_lock() {
    // What a race does is a matter of luck.
    caught(
        &library("missing-lock", &[]),
        "random schedules --shrink-time 0",
        &["overlap", "corruption", "crash", "calloc-not-zero", "realloc-contents", "misaligned"],
    );
}

#[test]
fn racing_first_allocations() {
    caught(&library("first-allocation", &[]), "first-allocations schedules --shrink-time 0", &["crash"]);
}

#[test]
fn a_free_after_the_owner_has_exited_needs_concurrency() {
    let desk = library("free-after-exit", &[]);
    let fault = caught(&desk, "--shrink-time 3m", &["crash"]);
    let shrunk = &fault["shrunk"];
    assert_eq!(shrunk["needs_concurrency"], true);
    assert!(!program_passes(&desk, &fault, Some("libmine.so")) && program_passes(&desk, &fault, None));
    assert!(
        shrunk["reproduced"].as_u64() > Some(0) && shrunk["script"].as_str().unwrap().contains(" exit\n"),
        "{shrunk}"
    );
}

#[test]
fn a_crash_on_a_null_argument_names_the_call() {
    // The C library frees null too when a thread exits, so another scenario could crash first.
    let fault = caught(&library("free-null", &[]), "error-codes --shrink-time 0", &["crash"]);
    assert!(fault["message"].as_str().unwrap().contains("free(NULL)"), "{}", fault["message"]);
}

#[test]
fn a_library_in_the_place_of_a_workload_gets_advice() {
    library("none", &[]).heapquake("check ./libmine.so").refuses("with -a");
}

#[test]
fn producer_consumer_blow_up() {
    caught(&library("remote-growth", &[]), "growth-remote --shrink-time 0", &["unbounded-growth"]);
}

#[test]
fn a_lock_that_is_held_across_fork_deadlocks_beside_a_stream_or_another_handler() {
    let (desk, source) = (Desk::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/c/locks_for_fork.c"));
    for (least, most, words) in
        [("-DLEAST=120", "-DMOST=120", "a stream's lock"), ("-DLEAST=256", "-DMOST=-1", "fork handler")]
    {
        compile(&desk, &["-w", "-shared", "-fPIC", "-fno-builtin", least, most, source, "-o", "lib.so"]);
        let result = desk.heapquake("check fork -a ./lib.so --seeds 9 --fail-fast --timeout 4s --json").exits(1).json();
        let fault = &result["runs"][0]["fault"];
        assert!(fault["kind"] == "fork-deadlock" && fault["message"].as_str().unwrap().contains(words), "{fault}");
    }
}

#[test]
fn a_lock_that_is_taken_only_to_grow_deadlocks_a_child() {
    let (desk, source) = (Desk::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/c/locks_to_grow.c"));
    compile(&desk, &["-shared", "-fPIC", "-fno-builtin", source, "-o", "libmine.so"]);
    caught(&desk, "fork --timeout 4s", &["fork-deadlock"]);
}

#[test]
fn deadlock_after_fork_is_found_only_when_asked_for() {
    let desk = library("fork-deadlock", &[]);
    desk.heapquake("check small-churn -a ./libmine.so --ops 1000 --seeds 1").exits(0);
    caught(&desk, "small-churn --ops 1000 --fork --timeout 4s", &["fork-deadlock"]);
}

/// One round, with time enough for a busy machine.
pub(crate) const ONE_ROUND: &str = "--seeds 1 --duration 1s --timeout 2m";

#[test]
fn sound_libraries_raise_no_alarm() {
    for (variant, options) in [("none", "--fork"), ("bounded", ""), ("quarantine", "")] {
        library(variant, &[]).heapquake(&format!("check -a libmine.so {ONE_ROUND} {options}")).exits(0);
    }
}

/// docs/findings.md has the faults that are allowed here.
#[test]
fn well_known_libraries_raise_no_false_alarm() {
    let desk = Desk::new();
    let listed = desk.heapquake("list").exits(0).stdout;
    for (name, known_faults) in [
        ("system", ""),
        ("jemalloc", "--allow error-code,misaligned,crash:refuse"),
        ("tcmalloc", "--allow error-code,size-overflow:pvalloc"),
    ] {
        let outcome = desk.heapquake(&format!("check -a {name} {ONE_ROUND} {known_faults}"));
        if listed.contains(name) { drop(outcome.exits(0)) } else { outcome.refuses("is not installed") }
    }
}

#[test]
fn a_sound_library_passes_a_whole_round_but_for_what_it_lacks() {
    let result = library("none", &["-DFOUR_FUNCTIONS"])
        .heapquake(&format!("check -a ./libmine.so {ONE_ROUND} --json"))
        .exits(0)
        .json();
    let skipped = result["runs"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|run| run["verdict"] == "skipped")
        .map(|run| run["workload"].clone());
    assert_eq!(
        skipped.collect::<Vec<_>>(),
        ["alignment", "exhaustion", "posix_memalign", "aligned_alloc", "malloc_usable_size"]
    );
}

#[test]
fn what_is_no_malloc_library_is_refused() {
    let desk = Desk::new();
    desk.write("uses.c", "#include <stdlib.h>\nvoid *get(void) { return malloc(1); }");
    compile(&desk, &["-shared", "-fPIC", "uses.c", "-o", "libuses.so"]);
    desk.heapquake("run -a ./libuses.so").refuses("defines no `malloc`");
    desk.heapquake("check -a ./libmissing.so").refuses("No such file");
    desk.heapquake("check -a ./uses.c").refuses("uses.c");
}

#[test]
fn a_library_that_serves_nothing_is_no_pass() {
    let desk = Desk::new();
    desk.write(
        "null.c",
        "void *malloc(){return 0;} void *calloc(){return 0;} void *realloc(){return 0;} void free(){}",
    );
    compile(&desk, &["-w", "-shared", "-fPIC", "-fno-builtin", "null.c", "-o", "libnull.so"]);
    assert!(desk.heapquake("check -a ./libnull.so --seeds 1").exits(2).stderr.contains("nothing could be run"));
}

#[test]
fn a_check_that_is_refused_its_threads_is_no_pass() {
    let desk = Desk::new();
    // The stacks of two threads fit in the address space, and those of eight do not.
    let line =
        "ulimit -v 3000000; RUST_MIN_STACK=500000000 RAYON_NUM_THREADS=1 exec \"$0\" check small-churn -a tlsf -t 1,8";
    let mut command = Command::new("sh");
    command.args(["-c", line, env!("CARGO_BIN_EXE_heapquake")]).current_dir(desk.path("."));
    let outcome = Outcome::from(command.output().unwrap()).exits(2);
    assert!(outcome.stderr.contains("incomplete: the system refused"), "{}", outcome.stderr);
}
