use std::io::{Read, Write};

use flate2::write::GzEncoder;
use heapquake_driver::internal::script_lines;
use heapquake_driver::{Allocator, Verdict, Workload};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::unhurried;

const MALLOC_LAB: &str = "\
20000
999999999999
1
1
a 0 100
a 1152921504606846976
r 0 300
f -1
r 7 50
r 7 0
f 0
a 0 8
f 3
";

const ANDROID: &str = "\
41: malloc 0xa0 100 1000 2000
42: calloc 0xb0 3 8
42: realloc 0xc0 0xa0 300
41: free 0x0
41: realloc 0xd0 0x0 50
42: memalign 0xa0 64 10
42: thread_done 0x0
43: free 0xb0
43: free 0xee
43: malloc 0x0 9
41: mall";

const MTRACE: &str = "\
= Start
@ /opt/my app/run:[0x4011d6] + 0x10 0x64
@ /lib/libc.so.6:(qsort+0x1c)[0x7f1] - 0x99
+ 0x20 0
@ [0x401] < 0x10
@ [0x401] > 0x30 0x12c
@ [0x401] ! 0x30 0xffffffff
@ [0x401] + (nil) 0xffffffff
- 0x20
< 0x30
";

/// The first version of our own format: every tag, on two threads.
const NATIVE: &[u8] = include_bytes!("../samples/trace-1.trace");

pub(crate) fn gzipped(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// The script, with `;` between its lines, and the notes.
pub(crate) fn read(bytes: &[u8]) -> (String, Vec<String>) {
    let (file, mut lines) = (tempfile::NamedTempFile::new().unwrap(), Vec::new());
    std::fs::write(&file, bytes).unwrap();
    let notes = script_lines(file.path().to_str().unwrap(), |line| {
        lines.push(line.to_owned());
        true
    });
    (lines.join("; "), notes.unwrap())
}

#[track_caller]
pub(crate) fn assert_reads(text: &str, script: &str, notes: &[&str]) {
    let windows = format!("\u{feff}\r\n{}", text.replace('\n', "\r\n"));
    let wide: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in
        [text.into(), gzipped(text.as_bytes()), text.to_uppercase().replace(' ', "\t").into(), windows.into(), wide]
    {
        assert_eq!(read(&bytes), (script.to_owned(), notes.iter().map(|&note| note.to_owned()).collect()));
    }
}

#[test]
fn malloc_lab() {
    let script =
        "0 malloc b0 100; 0 malloc b1 100; 0 realloc b0 300; 0 malloc b2 50; 0 free b2; 0 free b0; 0 malloc b0 8";
    assert_reads(
        MALLOC_LAB,
        script,
        &["frees of unknown blocks, passed over: 1", "allocations with no size, given the last size seen: 1"],
    );
}

#[test]
fn android() {
    let script = "41 malloc b0 100; 42 calloc b1 24; 42 realloc b0 300; 41 malloc b2 50; 42 malloc b3 10 64; 42 exit; 43 free b1";
    let notes = [
        "frees of unknown blocks, passed over: 1",
        "calls that had failed, passed over: 1",
        "torn last lines, passed over: 1",
    ];
    assert_reads(ANDROID, script, &notes);
}

#[test]
fn mtrace() {
    let notes = [
        "frees of unknown blocks, passed over: 1",
        "calls that had failed, passed over: 2",
        "torn last lines, passed over: 1",
    ];
    assert_reads(MTRACE, "0 malloc b0 100; 0 malloc b1 0; 0 realloc b0 300; 0 free b1", &notes);
}

#[test]
fn a_format_1_trace_opens_whole_or_as_far_as_it_goes() {
    let script = "0 malloc b0 300; 0 calloc b1 24; 1 malloc b2 10 64; 1 realloc b0 5; 1 free b1; 1 exit; 0 malloc b1 1";
    assert_eq!(read(NATIVE), (script.to_owned(), Vec::new()));
    assert_eq!(
        read(&NATIVE[..12]),
        (
            "0 malloc b0 300".to_owned(),
            vec!["the trace is cut short after 1 operations, which are all used".to_owned()]
        )
    );
    assert!(Workload::read("t", &b"HQTRACE\x03"[..]).unwrap_err().to_string().contains("format 3"));
}

#[test]
fn a_format_2_trace_opens_whole_with_its_times() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/samples/trace-2.trace");
    assert_eq!(read(&std::fs::read(path).unwrap()), read(NATIVE));
    let description = heapquake_driver::internal::describe(path).unwrap();
    assert_eq!((description.program_cpu_seconds, description.allocator_cpu_seconds), (Some(0.2), Some(0.05)));
}

#[test]
fn replay_has_the_traces_own_peak_and_copies_only_a_single_thread() {
    let workloads =
        [("one", MALLOC_LAB), ("three", ANDROID)].map(|(name, text)| Workload::from_text(name, text).unwrap());
    let comparison = workloads
        .into_iter()
        .fold(unhurried().threads([1, 4]).ops(700), |comparison, trace| comparison.workload(trace));
    let runs = comparison.allocator(Allocator::parse("tlsf").unwrap()).run().unwrap().runs;
    let figures: Vec<_> = runs.iter().map(|run| (run.verdict, run.threads, run.peak_live_bytes)).collect();
    assert_eq!(figures, [(Verdict::Pass, 1, 450), (Verdict::Pass, 4, 1800), (Verdict::Pass, 3, 384)]);
}

#[test]
fn hundreds_of_threads_that_free_each_others_blocks_replay() {
    for ending in ["", "thread_done 0x0"] {
        let life = |thread: u64| {
            let exit = if ending.is_empty() { String::new() } else { format!("{thread}: {ending}\n") };
            format!("{thread}: malloc {thread:#x} 64\n{thread}: free {:#x}\n{exit}", thread - 1)
        };
        let workload = Workload::from_text("many", &(1..=400).map(life).collect::<String>()).unwrap();
        let run = unhurried()
            .ops(1)
            .allocator(Allocator::parse("system").unwrap())
            .workload(workload)
            .run()
            .unwrap()
            .runs
            .remove(0);
        assert_eq!((run.verdict, run.threads, run.ops, run.peak_live_bytes), (Verdict::Pass, 400, 799, 128));
    }
}

#[test]
fn full_channels_do_not_deadlock_a_replay() {
    // Thread 1 has far more for thread 2 than a channel holds, and thread 2 first waits for thread 3,
    // which waits for the last thing that thread 1 does.
    let mallocs = (1..=5001u64).map(|block| format!("1: malloc {block:#x} 8\n"));
    let frees = (1..=5000u64).map(|block| format!("2: free {block:#x}\n"));
    let relay = "3: free 0x1389\n3: malloc 0xffff 8\n2: free 0xffff\n".to_owned();
    let workload = Workload::from_text("relay", &mallocs.chain([relay]).chain(frees).collect::<String>()).unwrap();
    let run = unhurried()
        .ops(30_000)
        .allocator(Allocator::parse("tlsf").unwrap())
        .workload(workload)
        .run()
        .unwrap()
        .runs
        .remove(0);
    assert_eq!((run.verdict, run.ops), (Verdict::Pass, 3 * 10_004));
}

#[test]
fn another_file_gets_its_line_and_the_known_formats() {
    let error = Workload::from_text("t", "\n# note\n{\"events\": [1]}\n").unwrap_err().to_string();
    assert!(error.starts_with("line 3: ") && error.contains("mtrace") && error.contains("malloc-lab"), "{error}");
    assert!(
        Workload::from_text("t", "1\n2\na 0 8\nq 1\nf 0\n")
            .unwrap_err()
            .to_string()
            .starts_with("line 4: expected `a`, `r` or `f`")
    );
}

/// `start`, and then `rest` for ever, as `pack` packs them.
pub(crate) fn endless(pack: fn(&[u8]) -> Vec<u8>, start: &[u8], rest: &[u8]) -> impl Read + use<> {
    struct Cycle(std::iter::Cycle<std::vec::IntoIter<u8>>);
    impl Read for Cycle {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            Ok(buffer.iter_mut().zip(&mut self.0).map(|(slot, byte)| *slot = byte).count())
        }
    }
    std::io::Cursor::new(pack(start)).chain(Cycle(pack(&rest.repeat(1 << 16)).into_iter().cycle()))
}

#[test]
fn a_gzip_file_that_never_ends_is_refused() {
    let cases: [(&[u8], &[u8], &str); 4] = [
        (b"a 0 8\n", b"\n", "blank"),
        (b"a 0 8\n", b"7", "longer than the limit"),
        (b"", b"\0", "no format"),
        (b"live = 1\n", b"#", "1 MiB"),
    ];
    for (start, rest, cause) in cases {
        let error = Workload::read("t", endless(gzipped, start, rest)).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(4000) })]

    #[test]
    fn a_damaged_trace_loads_or_gives_a_short_error(
        sample in 0..6usize,
        edits in prop::collection::vec((any::<prop::sample::Index>(), 0..4usize, prop_oneof![
            prop::collection::vec(any::<u8>(), 0..4),
            "[0-9a-fx <>+:@\n-]{1,3}".prop_map(String::into_bytes),
            Just(b"18446744073709551615".to_vec()),
            Just(vec![0xff; 9]),
        ]), 1..4),
    ) {
        let script = b"0 malloc a 14\n1 calloc b 2*8\n1 realloc a 9\n1 exit\n0 free b\n";
        let mut bytes = [MALLOC_LAB.as_bytes(), ANDROID.as_bytes(), MTRACE.as_bytes(), NATIVE, script, &gzipped(ANDROID.as_bytes())][sample].to_vec();
        for (place, removed, added) in edits {
            let at = place.index(bytes.len());
            bytes.splice(at..bytes.len().min(at + removed), added);
        }
        match Workload::read("t", &bytes[..]) {
            Ok(workload) => assert!(workload.notes().len() <= 6),
            Err(error) => assert!((1..400).contains(&error.to_string().chars().count()), "{error}"),
        }
    }
}
