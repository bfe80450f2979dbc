//! C allocators that are no malloc: prefixed names, heaps on a pool, and malloc-lab solutions.

use serde_json::Value;

use crate::Desk;
use crate::libraries::library;

const POOL: &str = include_str!("../../examples/pool.c");
const SOLUTION: &str = include_str!("../c/mm.c");
const BRIEF: &str = "check random layouts regions edge-sizes --seeds 1 --duration 2s --timeout 2m";

fn desk_with(name: &str, source: &str) -> Desk {
    let desk = Desk::new();
    desk.write(name, source);
    desk
}

fn fault_of(name: &str, source: &str, (sound, faulty): (&str, &str)) -> Value {
    assert!(source.contains(sound));
    let check = format!("check random regions -a {name} --json --fail-fast --duration 5m --shrink-time 2m");
    desk_with(name, &source.replace(sound, faulty)).heapquake(&check).exits(1).json()["runs"][0]["fault"].clone()
}

#[test]
fn prefixes_are_listed_and_can_be_named() {
    let names = ["malloc", "free", "calloc", "realloc"].map(|name| format!("-D{name}=my_{name}"));
    let flags: Vec<&str> = names.iter().map(String::as_str).chain(["-DFOUR_FUNCTIONS"]).collect();
    let desk = library("none", &flags);
    desk.heapquake("check -a ./libmine.so").refuses("prefixes: my_");
    desk.heapquake("check start-up -a ./libmine.so:prefix=my_ --seeds 1").exits(0);
}

#[test]
fn a_pool_passes_and_is_compared_on_threads() {
    let desk = desk_with("pool.c", POOL);
    desk.heapquake(&format!("{BRIEF} -a pool.c")).exits(0);
    let result = desk.heapquake("run small-churn -a pool.c -t 2 --ops 2000 --repeat 1 --json").exits(0).json();
    assert!(result["runs"][0]["ops_per_second"].as_f64() > Some(0.0));
}

#[test]
fn a_pool_that_forgets_its_lead_leaves_an_odd_region() {
    let fault = fault_of("pool.c", POOL, ("(size - lead - sizeof", "(size - sizeof"));
    assert_eq!(fault["kind"], "out-of-bounds");
    assert!(fault["shrunk"]["heap_size"].as_u64() < Some(256), "{fault}");
}

#[test]
fn a_solution_passes_and_a_bug_in_it_shrinks() {
    desk_with("mm.c", SOLUTION).heapquake(&format!("{BRIEF} -a ./mm.c")).exits(0);
    let fault = fault_of("mm.c", SOLUTION, ("(size + 15)", "(size + 11)"));
    assert!(fault["shrunk"]["operations"].as_u64() <= Some(6), "{fault}");
}

#[test]
fn utilisation_is_the_peak_of_live_bytes_over_the_heap() {
    let desk = desk_with("mm.c", SOLUTION);
    desk.write("short.rep", "a 0 100\na 1 200\nf 0\na 2 300\nf 1\nf 2\n");
    let result = desk.heapquake("run short.rep -a ./mm.c --repeat 1 --ops 1000 --json").exits(0).json();
    // The first block's hole is too small for the third, and each has 8 bytes of tags.
    assert_eq!(result["runs"][0]["utilisation"], 500.0 / f64::from(8 + 112 + 208 + 312));
}

#[test]
fn a_solutions_own_headers_are_used_and_a_compilers_error_is_shown() {
    let desk = desk_with("mm.c", SOLUTION);
    desk.write("mm.h", "#error the folder's own\n");
    desk.heapquake("check -a ./mm.c").refuses("mm.h:1:2: error: #error the folder's own");
}

#[test]
fn a_c_file_that_defines_malloc_is_preloaded() {
    let source = format!("#define BUG \"frees-libc-block\"\n{}", include_str!("../c/small_malloc.c"));
    desk_with("-mine.c", &source).heapquake("check start-up --allocator=-mine.c --seeds 1").exits(0);
}
