use std::collections::HashMap;
use std::io::Write;
use std::process::Stdio;

use crate::libraries::compile;
use crate::{Desk, Outcome};

const KNOWN: &str = "\
0 calloc a 7002
0 malloc b 7001
1 free b
1 malloc c 7003 64
1 malloc d 7004 128
1 free d
1 malloc e 7005 256
1 free e
1 malloc f 7006 4096
1 free f
1 exit
2 realloc c 7007
2 realloc c 7008
2 malloc g 7009
2 free g
0 free c
0 malloc h 7010
0 free h
2 exit
";

fn with_program(flags: &[&str]) -> Desk {
    let desk = Desk::new();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/c/known_calls.c");
    compile(&desk, &[&["-w", "-fno-builtin", "-pthread", "-o", "program", source], flags].concat());
    desk
}

/// The trace as a script, with only the blocks of the program's own sizes, named from `a`.
fn own_calls(desk: &Desk) -> String {
    let (mut names, mut count, mut calls) = (HashMap::new(), 0, String::new());
    for line in desk.heapquake("script t").exits(0).stdout.lines() {
        let mut words: Vec<String> = line.split(' ').map(str::to_owned).collect();
        if matches!(&*words[1], "malloc" | "calloc") {
            let is_own = (7000..8000).contains(&words[3].parse().unwrap());
            names.insert(words[2].clone(), is_own.then(|| char::from(b'a' + (count % 26) as u8)));
            count += usize::from(is_own);
        }
        if let Some(name) = words.get_mut(2) {
            let Some(letter) = names[name] else { continue };
            *name = letter.to_string();
        }
        calls += &(words.join(" ") + "\n");
    }
    calls
}

#[test]
fn known_calls_are_recorded_exactly_however_the_program_ends() {
    let desk = with_program(&[]);
    for (ending, status) in [("return", 7), ("crash", 128 + 11), ("kill", 128 + 9)] {
        let said = desk.heapquake(&format!("record -o t -- ./program {ending}")).exits(status).stderr;
        assert!(
            said.contains("calls that had failed, passed over: 1")
                && said.contains("child programs (1) are not in the trace: program")
                && said.contains("forked copies (1)"),
            "{said}"
        );
        assert_eq!(own_calls(&desk), KNOWN);
    }
    assert!(!String::from_utf8_lossy(&std::fs::read(desk.path("t")).unwrap()).contains("secret"));
    desk.heapquake("run t -a tlsf -a system --ops 100 --repeat 1").exits(0);
}

#[test]
fn each_child_gets_a_trace_of_its_last_program() {
    let desk = with_program(&[]);
    let said = desk.heapquake("record --children -o t -- ./program return").exits(7).stderr;
    assert!(!said.contains("not in the trace"), "{said}");
    assert_eq!(own_calls(&desk), KNOWN);
    let names = desk.path("").read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let figures = |name: String| {
        let description = desk.heapquake(&format!("describe {name} --json")).exits(0).json();
        (description["threads"].as_u64().unwrap(), description["reallocs"].as_u64().unwrap())
    };
    let mut children: Vec<_> = names.filter(|name| name.starts_with("t.program.")).map(figures).collect();
    children.sort_unstable();
    assert_eq!(children, [(1, 0), (5, 80_000)]);
}

#[test]
fn a_recording_is_replayed_on_what_a_program_can_preload() {
    let desk = Desk::new();
    desk.write("t", "1: malloc 0x10 16\n2: free 0x10\n");
    let result = desk.heapquake("run t -t 1,8 --ops 100 --repeat 1 --json").exits(0).json();
    let names: Vec<_> =
        result["runs"].as_array().unwrap().iter().map(|run| run["allocator"].as_str().unwrap()).collect();
    assert!(names.starts_with(&["system", "thread-cached"]) && names[2..].iter().all(|name| name.ends_with("malloc")));
    assert_eq!(result["notes"][0], "t: -t does not apply, since it has 2 threads of its own");
    let timed = concat!(env!("CARGO_MANIFEST_DIR"), "/../driver/tests/samples/trace-2.trace");
    desk.write("t", std::fs::read(timed).unwrap());
    let said = desk.heapquake("run t -a glibc,tlsf --ops 100 --repeat 1").exits(0);
    assert!(said.stderr.contains("took about 25% of the program's 200ms") && said.stdout.contains("2 pass"));
    assert!(desk.heapquake("describe t").exits(0).stdout.contains("Live bytes over time"));
}

#[test]
fn racing_threads_get_one_consistent_order() {
    let desk = with_program(&[]);
    let said = desk.heapquake("record -o t -- ./program race").exits(0).stderr;
    assert!(said.contains("on 5 threads") && !said.contains("note"), "{said}");
    let calls = own_calls(&desk);
    assert_eq!([" malloc", "realloc", "free"].map(|call| calls.matches(call).count()), [80_000, 80_000, 79_999]);
    assert!(desk.path("t").metadata().unwrap().len() < 6 * 240_000);
}

#[test]
fn threads_that_follow_each_other_on_one_stack_stay_apart() {
    let said = with_program(&[]).heapquake("record -o t -- ./program late").exits(0).stderr;
    assert!(said.contains("on 4 threads"), "{said}");
}

#[test]
fn a_call_that_never_finishes_ends_the_recording_and_not_the_program() {
    let said = with_program(&[]).heapquake("record -o t -- ./program hole").exits(0).stderr;
    assert!(said.contains("the recording ends early"), "{said}");
}

#[test]
fn a_child_of_vfork_waits_for_a_full_ring() {
    let desk = with_program(&[]);
    desk.heapquake("record -o t -- ./program vfork").exits(0);
    assert!(desk.heapquake("script t").exits(0).stdout.contains(" 7500\n"));
}

#[test]
fn input_and_output_pass_through_and_an_exec_is_followed() {
    let desk = Desk::new();
    desk.write("wrapper", "echo warning >&2\nexec sort\n");
    let mut command = desk.command("record -o t -- sh wrapper");
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"b\na\n").unwrap();
    let outcome = Outcome::from(child.wait_with_output().unwrap()).exits(0);
    assert!(outcome.stdout == "a\nb\n" && outcome.stderr.starts_with("warning\n") && outcome.stderr.contains("`exec`"));
    desk.heapquake("check t -a tlsf --ops 100 --seeds 1").exits(0);
}

#[test]
fn the_loaders_errors_are_left_alone() {
    let desk = Desk::new();
    let calls =
        "dlsym(0, \"none\"); dlsym(0, \"puts\"); dlopen(\"/none\", 2); realloc(malloc(1), 99); return !dlerror();";
    desk.write("loads.c", format!("#include <dlfcn.h>\n#include <stdlib.h>\nint main(void) {{ {calls} }}"));
    compile(&desk, &["-w", "-fno-builtin", "loads.c", "-o", "loads", "-ldl"]);
    desk.heapquake("record -o t -- ./loads").exits(0);
}

#[test]
fn what_cannot_be_recorded_is_said_and_an_earlier_trace_stays() {
    let desk = with_program(&["-static"]);
    desk.write("t", "earlier");
    desk.heapquake("record -o t -- ./program return").refuses("statically linked");
    desk.heapquake("record -o t -- env X=1 ./program return").refuses("statically linked");
    for exec in ["execvpe(words[1], words + 1, environ)", "fexecve(open(words[1], 0), words + 1, environ)"] {
        let headers = "#define _GNU_SOURCE\n#include <fcntl.h>\n#include <unistd.h>";
        desk.write("launch.c", format!("{headers}\nint main(int count, char **words) {{ {exec}; }}"));
        compile(&desk, &["-w", "launch.c", "-o", "launch"]);
        desk.heapquake("record -o t -- ./launch ./program return").refuses("statically linked");
    }
    desk.heapquake("record -o t -- ./missing").refuses("cannot run ./missing");
    desk.heapquake("record -o t/below -- ./program").refuses("cannot write");
    assert_eq!(desk.read("t"), "earlier");
    desk.write("wrapper", "./program late\ntrue\n");
    let said = desk.heapquake("record --children -o t -- sh wrapper").exits(0).stderr;
    assert!(said.contains("are not in the trace: program;"), "{said}");
}

#[test]
fn what_a_trace_passes_over_is_reported_once() {
    let desk = Desk::new();
    desk.write("t", "0\n0\na 0 8\na 1\na 2\nf 9\n");
    let outcome = desk.heapquake("run t -a tlsf -a slab --ops 100 --repeat 1 --json").exits(0);
    assert_eq!(outcome.stderr.matches("note: t: allocations with no size, given the last size seen: 2").count(), 1);
    assert_eq!(outcome.json()["notes"][0], "t: frees of unknown blocks, passed over: 1");
}

#[test]
fn each_cpp_operator_is_recorded_once_whoever_defines_it() {
    let desk = Desk::new();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/c/operators.cpp");
    let build = |flags: &str| {
        let words =
            ["-w", "-std=c++17", "-fno-builtin", source].into_iter().chain(flags.split(' ')).chain(["-lstdc++"]);
        compile(&desk, &words.collect::<Vec<_>>());
    };
    build("-DLIBRARY -shared -fPIC -o own.so");
    build("-DPLUG_IN -shared -fPIC -o plug-in.so");
    build("-o plain");
    build("-o linked ./own.so");
    let call = "((int (*)(void))dlsym(dlopen(\"./plug-in.so\", RTLD_NOW), \"use_operators\"))()";
    desk.write("host.c", format!("#include <dlfcn.h>\nint main(void) {{ return dlerror() ? 3 : {call}; }}"));
    compile(&desk, &["host.c", "-o", "host", "-ldl"]);
    let wanted = "0 malloc a 7001\n0 free a\n0 malloc b 7002\n0 free b\n0 malloc c 7003\n0 free c\n\
                  0 malloc d 7004\n0 free d\n0 malloc e 7040 64\n0 free e\n";
    for program in ["plain", "linked", "host"] {
        let said = desk.heapquake(&format!("record -o t -- ./{program}")).exits(0).stderr;
        assert!(!said.contains("unknown") && !said.contains("warning"), "{said}");
        assert_eq!(own_calls(&desk), wanted, "{program}");
    }
}

#[test]
fn the_allocators_share_is_right_for_threads_that_sleep() {
    let desk = Desk::new();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/c/busy_threads.c");
    compile(&desk, &["-w", "-fno-builtin", "-DLIBRARY", "-shared", "-fPIC", source, "-o", "slow.so"]);
    compile(&desk, &["-w", "-fno-builtin", "-pthread", source, "./slow.so", "-o", "program"]);
    let said = desk.heapquake("record -o t -- ./program").exits(0).stderr;
    let percent = said.split_once("took about ").and_then(|(_, rest)| rest.split('%').next()?.parse::<u32>().ok());
    assert!(percent.is_some_and(|percent| (20..=40).contains(&percent)), "{said}");
}

#[test]
fn a_recording_that_has_plainly_missed_calls_says_so() {
    let desk = Desk::new();
    let cases = [
        ("puts(\"<jemalloc>: \");", "has jemalloc linked in"),
        ("void *mallocx() __attribute__((weak)); return mallocx != 0;", "uses jemalloc's mallocx"),
        ("memset(sbrk(40 << 20), 1, 40 << 20); usleep(500000);", "of memory, and all the recorded calls ask for"),
    ];
    for (body, cause) in cases {
        let headers = "#include <stdio.h>\n#include <string.h>\n#include <unistd.h>";
        desk.write("own.c", format!("{headers}\nint main(void) {{ {body} }}"));
        compile(&desk, &["-w", "own.c", "-o", "own"]);
        let said = desk.heapquake("record -o t -- ./own").exits(0).stderr.replace('\n', " ");
        assert!(said.contains("warning:") && said.contains(cause), "{said}");
    }
}

#[test]
fn a_fitted_profile_is_written_described_and_run_beside_its_trace() {
    let desk = Desk::new();
    desk.write("app.log", "1: malloc 0x10 16\n2: free 0x10\n".repeat(50));
    let printed = desk.heapquake("fit app.log").exits(0).stdout;
    assert!(desk.heapquake("fit app.log -o app.toml").exits(0).stderr.contains("and the trace 16 B"));
    assert_eq!(desk.read("app.toml"), printed);
    assert!(desk.heapquake("describe app.toml").exits(0).stdout.contains("Groups"));
    desk.heapquake("run app.log app.toml -a tlsf --ops 100 --repeat 1").exits(0);
    desk.heapquake("fit app.log -o ./app.log").refuses("is the trace itself");
}
