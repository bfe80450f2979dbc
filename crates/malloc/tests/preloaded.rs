//! The shared library, in place of the C library's malloc.

use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use heapquake_driver::{Allocator, Check, Verdict};

fn library() -> PathBuf {
    std::env::current_exe().unwrap().with_file_name("libheapquake_malloc.so")
}

fn shell(script: &str, preload: &Path) -> String {
    let output = Command::new("sh").args(["-ec", script]).env("LD_PRELOAD", preload).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{script}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Builds a file of this folder as the program `name`.
fn build(source: &str, flags: &[&str], name: &str) -> PathBuf {
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let mut compiler = Command::new(if source.ends_with(".cpp") { "c++" } else { "cc" });
    compiler.args(["-fno-builtin", "-pthread"]).args(flags).arg(Path::new("tests").join(source));
    assert!(compiler.arg("-o").arg(&program).status().unwrap().success());
    program
}

fn scenario(name: &str, limit: &str) {
    let program = build("scenarios.c", &["-O1"], name);
    print!("{}", shell(&format!("{limit}\nexec '{}' {name}", program.display()), &library()));
}

#[test]
fn ordinary_habits_take_little_memory_and_never_hang() {
    let program = build("habits.c", &["-w"], "habits");
    for habit in ["large", "idle", "sparse", "pool", "trim", "purged", "forks"] {
        shell(&format!("exec '{}' {habit}", program.display()), &library());
    }
}

#[test]
fn the_mistakes_that_glibc_stops_are_stopped_with_a_message() {
    let program = build("habits.c", &["-w", "-no-pie"], "mistakes");
    for mistake in ["twice", "twice-elsewhere", "stack", "static", "interior", "middle"] {
        // Another thread sends a span to its owner at once, which notices the mistake only when it takes it in.
        let sizes: &[usize] =
            if mistake == "twice-elsewhere" { &[48, 4096, 9 << 20] } else { &[48, 4096, 1 << 20, 9 << 20, 99 << 20] };
        for size in sizes {
            let output = Command::new(&program)
                .args([mistake, &size.to_string()])
                .env("LD_PRELOAD", library())
                .output()
                .unwrap();
            assert!(
                output.status.signal() == Some(libc::SIGABRT) && output.stderr.starts_with(b"heapquake: "),
                "{mistake} {size}: {output:?}"
            );
        }
    }
}

#[test]
fn the_operators_throw_call_the_handler_and_defer_to_the_programs_own() {
    for (flag, name) in [("-w", "operators"), ("-DREPLACED", "replaced")] {
        shell(&format!("exec '{}'", build("operators.cpp", &["-std=c++17", flag], name).display()), &library());
    }
}

#[test]
fn it_keeps_the_contract_from_before_constructors_on() {
    scenario("contract", "");
}

#[test]
fn large_blocks_grow_without_a_copy() {
    scenario("resize", "");
}

#[test]
fn a_freed_gib_goes_back_to_the_system() {
    scenario("give-back", "");
}

#[test]
fn short_lived_threads_leave_memory_flat() {
    scenario("many-threads", "");
}

#[test]
fn a_consumer_that_only_frees_leaves_memory_flat() {
    scenario("consumer", "");
}

#[test]
fn under_an_address_space_limit_it_fails_cleanly_and_recovers() {
    scenario("exhaustion", "ulimit -v 1048576");
}

#[test]
fn a_block_that_cannot_be_remapped_is_copied_and_no_address_space_is_lost() {
    scenario("failed-remap", "");
}

#[test]
fn at_exhaustion_what_other_threads_freed_is_used_at_once() {
    scenario("room-from-others", "");
}

#[test]
fn other_fork_handlers_may_allocate() {
    scenario("fork-handlers", "");
}

#[test]
fn a_real_program_gives_the_same_output() {
    let script = "seq 300000 | rev | sort --parallel=4 | cksum";
    assert_eq!(shell(script, &library()), shell(script, Path::new("")));
}

#[test]
fn both_forms_pass_the_check_with_fork() {
    let allocators = [library().to_str().unwrap(), "thread-cached"].map(|spec| Allocator::parse(spec).unwrap());
    let check = Check::new().seeds(1).fork_safety(true).timeout(Duration::from_secs(120));
    let results = check.run_all(&allocators, |_| ()).unwrap();
    for run in results.runs.iter().filter(|run| run.workload != "exhaustion") {
        assert_eq!(run.verdict, Verdict::Pass, "{} on {}: {:?}", run.allocator, run.workload, run.fault);
    }
}
