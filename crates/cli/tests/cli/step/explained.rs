//! The text that `step` prints for people.

use super::HEAPS;
use crate::Desk;

/// What `script` prints, with each run of spaces and line ends as one space.
fn explained(script: &str, options: &str) -> String {
    let desk = Desk::new();
    desk.write("s", script);
    let shown = desk.heapquake(&format!("step s --explain {options}")).exits(0).stdout;
    shown.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn assert_says(script: &str, options: &str, phrases: &[&str]) {
    let shown = explained(script, options);
    for phrase in phrases {
        assert!(shown.contains(phrase), "with {options}, no `{phrase}` in: {shown}");
    }
}

#[test]
fn a_block_has_one_size_whether_it_is_used_or_free() {
    let desk = Desk::new();
    desk.write("s", "# step: free-list 16384\nmalloc a 100\n# give it back\nfree a # no merge\n# the end\n");
    let expected = "
step 1: malloc a 100 → pointer 16
  `a` has the block of 112 bytes at 8: 8 header + 100 asked for + 4 spare.
  It is split off the free block of 16376 bytes at 8.
   offset     size   header  payload  block
*       8      112        8      104  a (asked for 100)
*     120    16264       24    16240  free
  used 112, free 16264, largest free block 16264
  free cells: 120: 16240 (offset: payload)

# give it back
step 2: free a → freed    # no merge
  `a` had pointer 16, in the block of 112 bytes at 8, which is free now.
  It stays apart from the free cell beside it until a `merge`.
   offset     size   header  payload  block
*       8      112       24       88  free
      120    16264       24    16240  free
  used 0, free 16376, largest free block 16264
  free cells: 8: 88, 120: 16240 (offset: payload)

# the end
";
    let shown = desk.heapquake("step s").exits(0).stdout;
    assert!(shown.ends_with(expected), "{shown}");
}

#[test]
fn every_heap_names_its_blocks_marks_changes_and_shows_comments() {
    let desk = Desk::new();
    desk.write("s", "# opening\x1bwords\nmalloc apple 100\nmalloc pear 100 # beside\n");
    for heap in HEAPS {
        let shown = desk.heapquake(&format!("step s -a {heap} --heap-size 64k --explain")).exits(0).stdout;
        let (_, last_step) = shown.split_once("step 2: malloc pear 100 → pointer").unwrap();
        let is_marked = |name| last_step.lines().find(|line| line.contains(name)).unwrap().starts_with('*');
        assert!(is_marked(" pear (") && !is_marked(" apple ("), "{shown}");
        assert!(shown.contains("# opening\u{fffd}words\n") && last_step.contains("# beside\n"), "{shown}");
    }
}

/// The sizes in a failure's reason come from rules that `step` keeps apart from the heaps.
#[test]
fn the_block_that_a_failure_asks_for_is_the_one_that_the_heap_would_take() {
    for heap in HEAPS.into_iter().filter(|&heap| heap != "exact-slab") {
        let served = explained("malloc a 9001", &format!("-a {heap} --heap-size 64k"));
        let size = served.split_once("`a` has the block of ").unwrap().1.split(' ').next().unwrap();
        let needs = format!("The request needs a block of {size} bytes, but");
        assert_says("malloc a 9001", &format!("-a {heap} --heap-size 8k"), &[&needs, "`a` is null."]);
    }
}

#[test]
fn a_failure_gives_its_reason() {
    let holes = "malloc a 40\nmalloc b 20\nmalloc c 40\nfree a\nfree c\nmalloc d 50\nfree d\nrealloc b 90\n";
    let fragmentation = "largest free block has 40. 80 bytes are free, but not in one block";
    assert_says(holes, "-a ledger --heap-size 100", &[fragmentation, "free d → nothing to do", "keeps its old block"]);
    assert_says("malloc a 100", "-a exact-slab --heap-size 4k", &["a new one of 64 slots needs a block of 8192"]);
    assert_says("malloc a 5000", "-a paged --heap-size 4k", &["take 8192 bytes, and the heap may grow by only 4096"]);
    assert_says("malloc a 8 64", "-a free-list", &["promises an alignment of 8, not 64"]);
    assert_says("malloc a 4000 4096", "-a first-fit --heap-size 4k", &["padding to align it to 4096"]);
    assert_says("0 malloc a 8\n1 realloc a 4", "-a ledger", &["realloc a 4 → refused: not the owner"]);
    assert_says("0 malloc a 8\n1 free a", "-a ledger", &["refused: not the owner", "belongs to thread 0"]);
    for heap in HEAPS {
        assert_says("malloc a 18446744073709551615", &format!("-a {heap} --heap-size 64k"), &["failed: no room"]);
    }
}

#[test]
fn splitting_merging_and_resizing_are_explained() {
    let script = "malloc a 100\nmalloc b 100\nrealloc b 99\nfree a\nrealloc b 3000\nfree b\nmerge\nshrink\n";
    let cases: [(&str, &[&str]); 5] = [
        ("first-fit", &["resized in place, from 100", "no free neighbour", "It merges with", "Only `paged` has"]),
        ("buddy", &["is halved 9 times", "whole of a free block", "moves from pointer 128", "joins a free buddy 4"]),
        ("slab", &["a new one is cut from", "had the slot free", "keeps the slot", "Its slab is empty"]),
        ("paged", &["the heap grows by 4096 bytes", "Only `free-list` has", "so it keeps its size"]),
        ("free-list", &["Free cells that touch are joined, which leaves 4 fewer"]),
    ];
    for (heap, phrases) in cases {
        assert_says(script, &format!("-a {heap} --heap-size 64k"), phrases);
    }
    assert_says("malloc a 5000\nfree a\nshrink", "-a paged", &["gives 4096 bytes back"]);
}

#[test]
fn a_double_free_says_what_it_does_or_would_do() {
    let twice = "malloc a 100\nfree a\nfree a\nusable a\n";
    assert_says(twice, "-a paged", &["refused: double free", "freed in step 2", "not played: use after free"]);
    assert_says(twice, "-a tlsf", &["not played: double free", "could then get the same bytes"]);

    let reused = "malloc a 100\nfree a\nmalloc b 100\nfree a\nfree b\n";
    assert_says(reused, "-a buddy", &["cannot tell, and frees `b`", "`b` was freed in step 4"]);
    assert_says(reused, "-a slab", &["It would free `b`", "free b → freed"]);
}

#[test]
fn explain_adds_the_operation_and_a_legend_to_the_ledger() {
    let phrases = [
        "[owner][size][index]",
        "step 1: 1 malloc a 14 → pointer 0 Allocated for thread 1",
        "a (thread 1)",
        "[1][14][0]---[-1][86][14]",
    ];
    assert_says("1 malloc a 14", "-a ledger --heap-size 100", &phrases);
}

#[test]
fn a_long_layout_shows_only_what_changed_until_it_is_printed() {
    let script: String = (0..64).map(|block| format!("malloc b{block} 16\n")).collect::<String>() + "free b40\nprint\n";
    for (heap, folded) in [("ledger", "… 38 unchanged"), ("buddy", "512 at 0: split, 32 unchanged")] {
        let shown = explained(&script, &format!("-a {heap} --heap-size 1024"));
        let (free, print) = shown.split_once("step 65").unwrap().1.split_once("step 66").unwrap();
        assert!(free.contains(folded) && free.contains(" b41 (") && !free.contains(" b0 ("), "{free}");
        assert!(print.contains(" b0 (") && !print.contains("unchanged"), "{print}");
    }
}
