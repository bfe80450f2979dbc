//! One bug of each family, planted in a thread-caching allocator. `just bench-planted` tries them all.

use serde_json::Value;

use crate::Desk;
use crate::libraries::{ONE_ROUND, caught, compile, program_passes};

const DAMAGE: &[&str] = &["overlap", "corruption", "crash"];

fn build(desk: &Desk, variant: &str, optimisation: &str) {
    let (source, bug) = (concat!(env!("CARGO_MANIFEST_DIR"), "/tests/planted/malloc.c"), format!("-DBUG={variant}"));
    compile(
        desk,
        &[optimisation, "-g", "-fno-builtin", "-shared", "-fPIC", "-pthread", &bug, source, "-o", "libmine.so"],
    );
}

fn planted(variant: &str) -> Desk {
    let desk = Desk::new();
    build(&desk, variant, "-O1");
    desk
}

fn script(fault: &Value) -> &str {
    fault["shrunk"]["script"].as_str().unwrap()
}

/// `scenario` finds `bug`, its script has `line`, and the C program shows it too.
fn assert_found(bug: &str, scenario: &str, kinds: &[&str], line: &str) -> Value {
    let desk = planted(bug);
    let fault = caught(&desk, &format!("{scenario} --shrink-time 2m"), kinds);
    assert!(script(&fault).contains(line), "{}", script(&fault));
    assert!(!program_passes(&desk, &fault, Some("libmine.so")));
    build(&desk, "NONE", "-O1");
    assert!(program_passes(&desk, &fault, Some("libmine.so")));
    fault
}

#[test]
fn a_refused_system_call_crashes_with_a_stack() {
    let fault = assert_found("HEAP_MAP_UNCHECKED", "system-refuses", &["crash"], " refuse ");
    assert!(fault["stack"].to_string().contains(".h:"), "{}", fault["stack"]);
}

#[test]
fn a_threads_first_call() {
    assert_found("FIRST_CALL_REALLOC", "first-calls", &["crash"], " realloc ");
}

#[test]
fn a_call_from_a_late_destructor() {
    let fault = caught(&planted("LATE_CALL_USES_OLD_HEAP"), "thread-life schedules --shrink-time 0", DAMAGE);
    assert!(script(&fault).contains(" destructor"), "{}", script(&fault));
}

#[test]
fn another_threads_block() {
    caught(&planted("REALLOC_FREES_AS_OWNER"), "foreign-blocks --shrink-time 0", DAMAGE);
}

#[test]
fn more_blocks_than_16_bits_count() {
    caught(&planted("LIVE_COUNT_16_BITS"), "many-blocks --shrink-time 0", DAMAGE);
}

#[test]
fn a_leak_of_100_bytes_for_each_thread() {
    caught(&planted("LEAK_THREAD_RECORD"), "growth-thread-exits --shrink-time 0", &["unbounded-growth"]);
}

#[test]
fn a_rare_entry_point() {
    assert_found("VALLOC_LARGE_UNALIGNED", "interface", &["misaligned"], "valloc ");
}

#[test]
fn a_free_that_changes_errno() {
    caught(&planted("FREE_CHANGES_ERRNO"), "--shrink-time 0", &["error-code"]);
}

#[test]
fn a_realloc_that_reads_too_much() {
    assert_found("OVERREAD_WHOLE_PAGES", "over-read", &["over-read"], " realloc ");
}

#[cfg(target_arch = "x86_64")]
#[test]
fn a_race_is_told_replays_and_is_sought_anew_in_another_build() {
    let desk = planted("RACE_LINK_AFTER_PUBLISH");
    let fault = caught(&desk, "schedules --shrink-time 20s", DAMAGE);
    let schedule = fault["shrunk"]["schedule"].as_str().unwrap();
    assert!(schedule.contains(" is held in `") && schedule.contains(".h:"), "{schedule}");
    let replay = format!("{} --seeds 1 --shrink-time 0", fault["reproducer"].as_str().unwrap());
    caught(&desk, &replay, DAMAGE);

    build(&desk, "RACE_LINK_AFTER_PUBLISH", "-O2");
    caught(&desk, &replay.replace("--seeds 1", "--seeds 100"), DAMAGE);

    build(&desk, "NONE", "-O1");
    let outcome = desk.heapquake(&format!("check -a ./libmine.so {replay}")).exits(0);
    assert!(outcome.stdout.contains("no longer apply"), "{}", outcome.stdout);
}

#[cfg(target_arch = "x86_64")]
#[test]
fn aba_on_a_stack_that_a_thread_uses_once() {
    caught(&planted("RACE_ORPHAN_ABA"), "schedules --shrink-time 0", DAMAGE);
}

#[cfg(target_arch = "x86_64")]
#[test]
fn a_deadlock_is_a_hang() {
    caught(&planted("RACE_LOCK_ORDER"), "schedules --shrink-time 0 --timeout 2s", &["hang"]);
}

#[cfg(target_arch = "x86_64")]
#[test]
fn a_race_that_only_loses_blocks() {
    caught(&planted("RACE_REMOTE_FREE_LOST"), "growth-races --shrink-time 0", &["unbounded-growth"]);
}

#[cfg(target_arch = "x86_64")]
#[test]
fn a_pass_says_what_it_covered() {
    let result = planted("NONE").heapquake("check random -a ./libmine.so --seeds 1 --json").exits(0).json();
    let coverage = &result["coverage"][0];
    assert_eq!(coverage["allocator"], "./libmine.so");
    assert!((1..coverage["reachable"].as_u64().unwrap()).contains(&coverage["reached"].as_u64().unwrap()));
    let unreached = coverage["unreached_functions"].as_array().unwrap();
    assert!(unreached.contains(&"pvalloc".into()) && !unreached.contains(&"malloc".into()), "{unreached:?}");
}

/// One has a background thread, and the other wraps `pthread_create`.
#[test]
fn a_librarys_own_work_on_threads_is_no_fault_in_any_scenario() {
    for variant in ["SOUND_BACKGROUND", "SOUND_WRAPPER"] {
        planted(variant).heapquake(&format!("check -a ./libmine.so {ONE_ROUND}")).exits(0);
    }
}
