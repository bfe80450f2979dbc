use heapquake_driver::{Allocator, Workload};
use proptest::test_runner::{Config, RngSeed};

use crate::{run_one, unhurried};

const CACHE: &str = "name = \"cache\"\nthreads = 2\nops = 2_000\nlive = 100\nremote_free = 0.25\n\n\
                     [sizes]\ndistribution = \"log-uniform\"\nmin = 16\nmax = \"4KiB\"\n";

#[test]
fn mistakes_name_their_line_and_cause() {
    let cases = [
        ("threads", "thraeds", "line 2: unknown key `thraeds`; did you mean `threads`?"),
        ("threads = 2", "threads = 0", "line 2: threads: 0 is not between 1 and 1024"),
        ("threads = 2", "threads = 2\nTHREADS = 3", "line 3: `THREADS` is set twice"),
        ("threads = 2", "threads = true", "line 2: threads: expected one value, found boolean"),
        ("ops = 2_000", "ops = -5", "line 3: ops: `-5` is not a count"),
        ("ops = 2_000", "ops = 1\nduration = '1s'", "line 4: duration: set `ops` or `duration`, not both"),
        ("live = 100\n", "", "line 1: `live` is missing"),
        ("0.25", "1.5", "line 5: remote_free: 1.5 is not between 0 and 1"),
        ("0.25", "nan", "line 5: remote_free: NaN is not between"),
        ("0.25", "0\nalignments = [24]", "line 6: alignments: 24 is not a power of two"),
        ("0.25", "0\nmix = { malloc = 0 }", "line 6: mix: every weight is zero"),
        ("0.25", "0\ngrowth = 2", "line 6: growth: it applies to realloc"),
        ("0.25", "0.25\nroles = 'producer-consumer'", "line 6: roles: producers feed one queue"),
        ("log-uniform", "loguniform", "line 8: distribution: unknown value `loguniform`; did you mean `log-uniform`?"),
        ("min = 16", "min = '8k'", "line 9: min: 8192 is above max, 4096"),
        ("min = 16", "min = 16\nsize = 4", "line 10: unknown key `size`"),
        ("4KiB", "4 parsecs", "line 10: max: `4 parsecs` is not a size"),
        ("[sizes]", "[sizes", "line 7: "),
    ];
    for (right, wrong, expected) in cases {
        let error = Workload::from_text("test", &CACHE.replace(right, wrong)).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn a_profile_reads_the_same_however_it_was_saved() {
    let folder = tempfile::tempdir().unwrap();
    let definition = |bytes: Vec<u8>| {
        let path = folder.path().join("cache.toml");
        std::fs::write(&path, bytes).unwrap();
        run_one("tlsf", Workload::load(path.to_str().unwrap()).unwrap()).definition
    };
    let windows = format!("\u{feff}\r\n{}", CACHE.to_uppercase().replace('\n', "\r\n").replace(" = ", "\t=\t"));
    assert_eq!(definition(windows.encode_utf16().flat_map(u16::to_le_bytes).collect()), definition(CACHE.into()));
    assert_ne!(definition(CACHE.replace("4KiB", "5k").into()), definition(CACHE.into()));
}

#[test]
fn a_plan_beyond_the_memory_limit_is_refused() {
    let workload = Workload::from_text("huge", &CACHE.replace("live = 100", "live = '2G'")).unwrap();
    let error = unhurried().allocator(Allocator::parse("tlsf").unwrap()).workload(workload).run().unwrap_err();
    assert!(error.to_string().contains("above the memory limit"), "{error}");
}

proptest::proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(2000) })]

    #[test]
    fn a_damaged_profile_loads_or_names_a_line(at in 0..CACHE.len(), removed in 0..6usize, added in "[-0-9a-z_\\[\\]\"{}=.%\n é]{0,4}") {
        let text = format!("{}{added}{}", &CACHE[..at], &CACHE[CACHE.len().min(at + removed)..]);
        if let Err(error) = Workload::from_text("test", &text) {
            assert!(error.to_string().starts_with("line "), "{error}");
        }
    }
}
