mod explained;
mod page;

use serde_json::{Value, json};

use crate::Desk;

const EVERY_OPERATION: &str = "\
0 malloc a 14
0 malloc b 100 64    # alignment 64
1 calloc c 32
0 realloc a 200
1 free c
0 merge
0 shrink
0 print
";

fn steps(desk: &Desk, words: &str) -> Vec<Value> {
    desk.heapquake(&format!("step {words} --json"))
        .exits(0)
        .stdout
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

const HEAPS: [&str; 9] =
    ["first-fit", "best-fit", "tlsf", "buddy", "slab", "ledger", "paged", "exact-slab", "free-list"];

fn offsets(words: &str) -> Value {
    steps(&Desk::new(), words).iter().filter(|step| step["op"] == "malloc").map(|step| step["offset"].clone()).collect()
}

#[test]
fn the_shipped_examples_give_the_textbook_offsets() {
    assert_eq!(offsets("ledger-example"), json!([0, 14, 42, 66, 83, null]));
    assert_eq!(offsets("paged-example"), json!([32, 4128, 6660, 2064, 8224]));
    assert_eq!(offsets("buddy-example"), json!([4, 4100, 6148]));
    assert_eq!(offsets("buddy-example -a buddy:header=4:min-block=1KiB:split=lowest"), json!([4, 4100, 4]));
    assert_eq!(offsets("exact-slab-example"), json!([8, 112, 8200, null]));
    assert_eq!(offsets("free-list-example"), json!([16, 128]));
}

#[test]
fn ledger_prints_the_classic_lines_and_nothing_else() {
    let desk = Desk::new();
    desk.write("s", "1 malloc a 14\n2 malloc b 90\n2 free b\n2 free a\n1 print\n1 free a\n");
    let held = "[1][14][0]---[-1][86][14]";
    let expected = format!(
        "Memory initialized\n[-1][100][0]\nAllocated for thread 1\n{held}\n\
         Cannot allocate, requested size 90 for thread 2 is bigger than remaining size\n{held}\n\
         Cannot deallocate, there is no thread 2 at index of 0\n{held}\n{held}\nFreed for thread 1\n[-1][100][0]\n"
    );
    assert_eq!(desk.heapquake("step s -a ledger --heap-size 100").exits(0).stdout, expected);
    let steps = steps(&desk, "s -a ledger --heap-size 100");
    assert_eq!(steps[3], json!({"op": "free", "ok": false, "offset": null}));
    let blocks = json!([{"offset": 0, "size": 14, "free": false}, {"offset": 14, "size": 86, "free": true}]);
    assert_eq!(steps[4..], [json!({"op": "print", "blocks": blocks}), json!({"op": "free", "ok": true, "offset": 0})]);
}

#[test]
fn each_heap_shows_its_own_layout() {
    let desk = Desk::new();
    desk.write("s", EVERY_OPERATION);
    let views = [
        ("tlsf", "largest free block"),
        ("buddy", "└ 32 at 32: occupied"),
        ("slab", "1/256  #..."),
        ("exact-slab", "1/64  #..."),
        ("paged", "busy 14, free 4018"),
        ("free-list", "free cells: 32: "),
    ];
    for (spec, expected) in views {
        let shown = desk.heapquake(&format!("step s -a {spec} --heap-size 1M")).exits(0).stdout;
        assert!(shown.contains(expected), "{shown}");
        assert_eq!(steps(&desk, &format!("s -a {spec}")).len(), 8);
    }
    desk.heapquake("step s -a system").refuses("only the strategies");
}

#[test]
fn a_script_error_names_its_line() {
    let desk = Desk::new();
    let cases = [
        ("0 maloc b 1", "unknown operation `maloc`; did you mean `malloc`?"),
        ("0 free b", "`b` is not live"),
        ("0 malloc b lots", "`lots` is not a size"),
        ("0 malloc b -1", "`-1` is not a size"),
        ("0 malloc b 8 24", "the alignment 24 is not a power of two"),
        ("0 realloc a", "expected `THREAD realloc NAME SIZE`"),
        ("\x1b[32m0 free a\x1b[0m", "the line has a terminal's colour codes"),
        ("realloc a", "expected `realloc NAME SIZE`"),
        ("-1 malloc b 1", "expected a thread number or an operation, found `-1`"),
    ];
    for (line, cause) in cases {
        desk.write("s", format!("0 malloc a 1\n\n{line}\n"));
        for command in ["step", "run", "check"] {
            let stderr = desk.heapquake(&format!("{command} s -a tlsf")).exits(2).stderr;
            assert!(stderr.contains(&format!("s, line 3: {cause}")), "{stderr}");
        }
    }
}

#[test]
fn a_script_reads_the_same_however_it_was_typed() {
    let desk = Desk::new();
    desk.write("clean", "0 malloc a 4096 64\n0 calloc b 24\n0 free a\n0 print\n");
    let typed = "\u{feff}\r\n 0\tMALLOC  a 4 KiB 64\r\n\r\n0 Calloc b 3 * 8 # note\r\n0 free A\r\n0 PRINT";
    desk.write("typed", typed.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<u8>>());
    assert_eq!(steps(&desk, "typed -a best-fit"), steps(&desk, "clean -a best-fit"));
}

#[test]
fn a_line_with_no_thread_is_played_on_thread_0() {
    let desk = Desk::new();
    desk.write("s", "malloc a 10\n1 malloc b 10\nfree a\n");
    let shown = desk.heapquake("step s -a ledger --heap-size 20").exits(0).stdout;
    assert!(shown.ends_with("Freed for thread 0\n[-1][10][0]---[1][10][10]\n"), "{shown}");
    assert_eq!(desk.heapquake("script s").exits(0).stdout, "0 malloc a 10\n1 malloc b 10\n0 free a\n");

    desk.write("s", "maloc a 10\nmalloc b 10\n");
    desk.heapquake("step s").refuses("s, line 1: unknown operation `maloc`; did you mean `malloc`?");
    desk.write("s", "malloc a lots\n");
    desk.heapquake("step s").refuses("s, line 1: `lots` is not a size");
}

#[test]
fn a_double_free_is_a_step_on_every_heap() {
    let desk = Desk::new();
    desk.write("s", "malloc a 100\nmalloc b 100\nfree a\nfree a\nrealloc a 5\nmalloc c 100\nmalloc d 100\n");
    for heap in HEAPS {
        let steps = steps(&desk, &format!("s -a {heap} --heap-size 64k"));
        assert_eq!(steps[3], json!({"op": "free", "ok": false, "offset": null}), "{heap}");
        assert_eq!(steps[4]["ok"], false, "{heap}");
        // A heap that had taken the second free would hand out the block twice.
        assert_eq!(steps[5]["offset"], steps[0]["offset"], "{heap}");
        assert_ne!(steps[6]["offset"], steps[0]["offset"], "{heap}");
    }
    let classic = desk.heapquake("step s -a ledger --heap-size 200 --ops 4").exits(0).stdout;
    assert!(classic.ends_with("Cannot deallocate, there is no thread 0 at index of 0\n[-1][100][0]---[0][100][100]\n"));
    let notes = desk.heapquake("step s -a tlsf --json").exits(0).stderr;
    assert!(notes.contains("note: `0 free a`: `a` was freed in step 3 already. This heap does not check"), "{notes}");
}

#[test]
fn the_ledger_takes_an_empty_block_for_the_one_that_shares_its_index() {
    let desk = Desk::new();
    desk.write("s", "malloc a 0\nmalloc b 10\nfree b\nrealloc a 5\nfree a\n");
    let classic = desk.heapquake("step s -a ledger --heap-size 20").exits(0);
    assert!(classic.stdout.ends_with("Freed for thread 0\n[-1][20][0]\n"), "{}", classic.stdout);
    assert_eq!(classic.stderr, "");
    let explained = desk.heapquake("step s -a ledger --explain").exits(0).stdout;
    assert!(explained.contains("An empty block shares its index"), "{explained}");
}

#[test]
fn a_hint_that_cannot_be_followed_names_its_line() {
    let desk = Desk::new();
    desk.write("s", "malloc a 1\n# Step: leger 100\n");
    desk.heapquake("step s").refuses("s, line 2: unknown allocator `leger`; did you mean `ledger`?");
    desk.write("s", "# step: ledger\nmalloc a 1\n");
    let notes = desk.heapquake("step s").exits(0).stderr;
    assert!(notes.contains("line 1 chooses no heap"), "{notes}");
}

#[test]
fn a_trace_is_played_with_the_ids_of_its_file() {
    let desk = Desk::new();
    desk.write("t.rep", "20000\n2\n6\n1\na 7 100\nw 7 10\nf 7\na 3 200\nr 3 300\nf 3\n");
    let played = desk.heapquake("step t.rep -a best-fit").exits(0);
    let headings: Vec<_> = played.stdout.lines().filter_map(|line| line.strip_prefix("step ")).collect();
    let expected = [
        "1: malloc id7 100 → pointer 16",
        "2: free id7 → freed",
        "3: malloc id3 200 → pointer 16",
        "4: realloc id3 300 → pointer 16",
        "5: free id3 → freed",
    ];
    assert_eq!(headings, expected);
    assert_eq!(played.stderr, "note: writes to blocks, passed over: 1\n");
    assert_eq!(steps(&desk, "t.rep --ops 2").len(), 2);

    desk.write("t.rep", "a 0 100\na 1 lots\n");
    desk.heapquake("step t.rep").refuses("t.rep, line 2: expected a size");
}

#[test]
fn other_traces_are_played_and_profiles_are_not() {
    let desk = Desk::new();
    assert_eq!(steps(&desk, "git-log --ops 50").len(), 50);
    desk.heapquake("step small-churn").refuses("only a script or a trace");
    // The ledger refuses thread 2's free, and the reader then uses the block's name again.
    desk.write("t.txt", "1: malloc 0x10 8\n2: free 0x10\n1: malloc 0x10 8\n");
    let offsets: Vec<_> = steps(&desk, "t.txt -a ledger").iter().map(|step| step["offset"].clone()).collect();
    assert_eq!(offsets, [json!(0), json!(null), json!(8)]);
}

#[test]
fn a_script_is_a_workload() {
    let desk = Desk::new();
    desk.write("s", format!("{EVERY_OPERATION}1 free a\n1 exit\n2 free b\n"));
    let result =
        desk.heapquake("run s paged-example -a tlsf -a system -t 3 --ops 600 --repeat 1 --json").exits(0).json();
    let figures = |cell: usize| ["verdict", "threads", "peak_live_bytes"].map(|key| result["runs"][cell][key].clone());
    assert_eq!(
        (figures(0), figures(2)),
        ([json!("pass"), json!(3), json!(332)], [json!("pass"), json!(3), json!(3 * 9500)])
    );
    desk.heapquake("check s ledger-example -a buddy --seeds 1 --ops 600").exits(0);
}

#[test]
fn a_scripts_own_size_holds_on_another_heap() {
    let desk = Desk::new();
    desk.write("s", "# step: first-fit 256\nmalloc a 40\n");
    assert!(desk.heapquake("step s -a best-fit").exits(0).stdout.contains("in 256 bytes"));
}

#[test]
fn a_typing_mistake_in_the_only_allocation_is_named() {
    let desk = Desk::new();
    desk.write("s", "mallco a 10\nfree a\n");
    desk.heapquake("step s").refuses("`malloc`");
}
