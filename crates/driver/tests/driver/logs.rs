//! The logs of heaptrack, valgrind and ltrace, and the archives that traces come in.

use std::io::{Cursor, Write};

use heapquake_driver::Workload;
use heapquake_driver::internal::describe;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use zip::write::SimpleFileOptions;

use crate::traces::{assert_reads, endless, gzipped, read};

const VALGRIND: &str = "\
7
==90== Memcheck, a memory error detector
--90-- Reading syms from /bin/app (0x1000)
no newline ----90-- malloc(48) = 0x4A40
--90-- realloc(0x0,9)malloc(9) = 0x4B00
--90-- realloc(0x4B00,0)free(0x4B00)
--90--  = 0
--90-- malloc_usable_size(0x4A40) = 48
--90-- calloc(9223372036854775807,8)realloc(0x4A40,100) = 0x4C00
--00:00:00:01.250 90-- memalign(al 64, size 33) = 0x4D00
--90-- _ZnwmSt11align_val_t(size 5, al 128) = 0x4E00
--91-- free(0x4C00)
--90-- malloc(300000000)Warning: set address range perms: large range [0x5000, 0x9000) (undefined)
--90--  = 0x5000
--90-- _ZdlPvmSt11align_val_t(0x4E00)
--90-- free(0x0)
==90== HEAP SUMMARY:
--90-- calloc(3,";

const LTRACE: &str = "\
free(): is what it prints
[pid 7] app->malloc(48)         = 0x550010
[pid 7] puts(\"malloc(3) = 0x10\") = 17
[pid 8] 04:28:03.25 [0x55bd] app->_Znwm(4, 1, 0x7f2a, 5 <unfinished ...>
[pid 7] app->calloc(3, 7 <unfinished ...>
[pid 8] libstdc++.so.6->malloc(4) = 0x550030 <0.000109>
[pid 8] <... _Znwm resumed> )   = 0x550030
[pid 7] <... calloc resumed> )  = 0x550050
[pid 7] app->_ZdlPv(0x550030, 1, 2 <unfinished ...>
[pid 7] libstdc++.so.6->free(0x550030) = <void>
[pid 7] <... _ZdlPv resumed> )  = 0
[pid 8] +++ exited (status 0) +++
[pid 7] app->posix_memalign(0x7fff, 64, 33, 0) = 0
7 malloc@libc.so.6(-1)          = nil
[pid 7] app->malloc(1)          = 0x55f47dce4eb0
[pid 7] libc.so.6->calloc(94508571053744, 200) = 0x550070
[pid 7] libc.so.6->realloc(0x550070, 6) = 0x6
[pid 7] libc.so.6->realloc(0x550070, 0) = 0
[pid 7] --- SIGCHLD (Child exited) ---
";

const HEAPTRACK: &str = "v 10400 3\nX sh -c 'one\n- two'\nI 1000 5e\ns 3 app\na 30 8\n+ 0\n+ 0\nc a\na 64 9\n- 0\n+ 1\n- 1\n- 1\n# ips: 48\n";
const RAW_HEAPTRACK: &str = "v 10400 3\nx 3 app\nt 7f 0\n+ 30 8 55d0\n+ 64 9 56d0\n- 55d0\nR 407\n";
const ANDROID: &str = "1: malloc 0x10 16\n2: free 0x10\n";

fn zipped(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in files {
        archive.start_file(name, SimpleFileOptions::default()).unwrap();
        archive.write_all(bytes).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    ruzstd::encoding::compress_to_vec(bytes, ruzstd::encoding::CompressionLevel::Fastest)
}

fn refusal(bytes: &[u8]) -> String {
    Workload::read("t", bytes).unwrap_err().to_string()
}

#[test]
fn valgrind() {
    let script = "0 malloc b0 48; 0 malloc b1 9; 0 free b1; 0 realloc b0 100; 0 malloc b1 33 64; 0 malloc b2 5 128; \
                  0 malloc b3 300000000; 0 free b2";
    let notes = ["torn last lines, passed over: 1", "calls of other processes than the first, passed over: 1"];
    assert_reads(VALGRIND, script, &notes);
    assert!(refusal(b"==9== Memcheck, a memory error detector\n").contains("--trace-malloc=yes"));
}

#[test]
fn ltrace() {
    let script = "7 malloc b0 48; 8 malloc b1 4; 7 calloc b2 21; 7 free b1; 8 exit; 7 malloc b1 1; 7 realloc b1 200";
    let notes = [
        "calls that had failed, passed over: 1",
        "calls of posix_memalign, whose block the log does not show, passed over: 1",
    ];
    assert_reads(LTRACE, script, &notes);
    let demangled = "5 operator new[](unsigned long)(40, 1) = 0x5000\n5 fork( <unfinished ...>\n6 <... fork resumed> ) = 0\n\
                     6 free(0x5000) = <void>\n5 operator delete[](void*)(0x5000, 0) = 0\n";
    let other = vec!["calls of other processes than the first, passed over: 1".to_owned()];
    assert_eq!(read(demangled.as_bytes()), ("5 malloc b0 40; 5 free b0".to_owned(), other));
    assert!(refusal(b"a->malloc(8) = 0x10\na->malloc(x) = 0x20\n").starts_with("line 2: expected a number"));
}

#[test]
fn heaptrack() {
    let script = "0 malloc b0 48; 0 malloc b1 48; 0 free b1; 0 malloc b1 100; 0 free b1";
    assert_eq!(
        read(&zstd(HEAPTRACK.as_bytes())),
        (script.to_owned(), vec!["frees of unknown blocks, passed over: 1".to_owned()])
    );
    assert_eq!(read(&gzipped(RAW_HEAPTRACK.as_bytes())).0, "0 malloc b0 48; 0 malloc b1 100; 0 free b0");
    assert!(refusal(b"v 10400 3\na 1 1\n+ 5\n").starts_with("line 3: no `a` line"));
    assert!(refusal(b"v 20000 4\n").contains("newer"));
}

#[test]
fn the_writes_of_a_malloc_lab_trace_are_counted() {
    assert_reads("9\na 0 100\nw 0 100\nf 0\n", "0 malloc b0 100; 0 free b0", &["writes to blocks, passed over: 1"]);
}

#[test]
fn a_profile_that_quotes_a_log_stays_a_profile() {
    let profile = "# --1-- malloc(8) = 0x10\ndescription = \"app->malloc(8) = 0x10\"\nlive = 9\n[sizes]\ndistribution = \"uniform\"\nmin = 8\nmax = 9\n";
    assert_eq!(Workload::from_text("t", profile).unwrap().description(), "app->malloc(8) = 0x10");
}

#[test]
fn every_archive_reads_the_same() {
    let (text, skipped) = (ANDROID.as_bytes(), b"\x50\x2a\x4d\x18\x02\0\0\0ab".to_vec());
    let archives = [
        zstd(text),
        [skipped, zstd(&text[..9]), zstd(&text[9..])].concat(),
        zipped(&[("__MACOSX/._a.txt", b"\0"), ("traces/a.txt", text)]),
        zipped(&[("a.gz", &gzipped(text))]),
    ];
    for archive in archives {
        assert_eq!(read(&archive).0, "1 malloc b0 16; 2 free b0");
    }
}

#[test]
fn a_file_that_cannot_be_read_is_named_and_never_printed() {
    let mut damaged = zstd(ANDROID.as_bytes());
    *damaged.last_mut().unwrap() ^= 1;
    let nested = (0..9).fold(ANDROID.as_bytes().to_vec(), |bytes, _| gzipped(&bytes));
    let cases: [(&[u8], &str); 8] = [
        (b"\xfd7zXZ\0secret", "xz"),
        (b"secret\x01\x02\x03", "binary file"),
        (b"secret\xff\xfe\xfa", "binary file"),
        (b"s\0\x91\xa2\x93\xb4\x95\xc6\x97\x88\x91\xa2\x93\xb4\x95\xc6\x97\x88\x91\xa2", "binary file"),
        (&zipped(&[("a", b"secret"), ("b", b"")]), "2 files, `a` and `b`"),
        (&zipped(&[]), "no file"),
        (&damaged, "checksum"),
        (&nested, "inside each other"),
    ];
    for (bytes, words) in cases {
        let error = refusal(bytes);
        assert!(error.contains(words) && !error.contains("secret") && error.is_ascii(), "{error}");
    }
}

#[test]
fn a_log_or_an_archive_that_never_ends_is_refused() {
    let starts: [&[u8]; 3] = [b"--1-- malloc(8) = 0x10\n", b"a->malloc(8) = 0x10\n", b"v 10400 3\n"];
    for start in starts {
        let error = Workload::read("t", endless(zstd, start, b"c 1\n")).unwrap_err().to_string();
        assert!(error.contains("hold no call"), "{error}");
    }
    let long_call = format!("+ 8 1 10{}\n", " ".repeat(200));
    let error = Workload::read("t", endless(zstd, b"v 10400 3\n", long_call.as_bytes())).unwrap_err().to_string();
    assert!(error.contains("250 times"), "{error}");
}

#[test]
fn a_description_has_the_traces_own_figures() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let trace = "1: malloc 0x10 16\n1: calloc 0x20 10 10\n2: realloc 0x30 0x10 300\n2: free 0x20\n2: free 0x30\n\
                 2: thread_done 0x0\n3: memalign 0x40 64 16\n";
    std::fs::write(&file, trace).unwrap();
    let found = describe(file.path().to_str().unwrap()).unwrap();
    assert_eq!([found.ops, found.mallocs, found.callocs, found.aligned_allocations, found.reallocs], [6, 1, 1, 1, 1]);
    assert_eq!((found.frees, found.remote_frees, found.threads, found.most_threads_at_once), (2, 1, 3, 2));
    assert_eq!((found.peak_live_bytes, found.never_freed_bytes, found.common_sizes[0]), (400, 16, (16, 2)));
    assert_eq!(found.live_bytes, [16, 116, 400, 300, 0, 16]);
    assert_eq!(found.sizes.iter().map(|band| band.count).collect::<Vec<_>>(), [2, 0, 1, 1]);
    assert_eq!(found.lifetimes.iter().map(|band| (band.up_to, band.count)).collect::<Vec<_>>(), [(1, 0), (10, 2)]);
}

/// One call as each tool prints it. A block's address and its index in heaptrack come from its number.
fn printed(block: usize, size: Option<u64>) -> [String; 4] {
    let address = 0x5500_0000 + 16 * block;
    match size {
        Some(size) => [
            format!("--3-- malloc({size}) = {address:#X}\n"),
            format!("app->malloc({size} <unfinished ...>\n<... malloc resumed> ) = {address:#x}\n"),
            format!("+ {size:x} 1 {address:x}\n"),
            format!("a {size:x} 1\n+ {block:x}\n"),
        ],
        None => [
            format!("--3-- _ZdlPv({address:#X})\n"),
            format!("app->free({address:#x}) = <void>\n"),
            format!("- {address:x}\n"),
            format!("- {block:x}\n"),
        ],
    }
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(300) })]

    #[test]
    fn every_tool_gives_the_same_calls(steps in prop::collection::vec((any::<bool>(), 0..1u64 << 40), 1..40)) {
        let mut logs = ["", "", "v 10400 3\n", "v 10400 3\n"].map(str::to_owned);
        let (mut android, mut live, mut count) = (String::new(), Vec::new(), 0);
        for (frees, number) in steps {
            let (block, size) = if frees && !live.is_empty() {
                (live.swap_remove(number as usize % live.len()), None)
            } else {
                live.push(count);
                count += 1;
                (count - 1, Some(number))
            };
            android += &size.map_or(format!("0: free {:x}\n", block + 1), |size| format!("0: malloc {:x} {size}\n", block + 1));
            logs.iter_mut().zip(printed(block, size)).for_each(|(log, line)| *log += &line);
        }
        for log in logs {
            assert_eq!(read(log.as_bytes()), read(android.as_bytes()));
        }
    }

    #[test]
    fn a_damaged_log_or_archive_loads_or_gives_a_short_error(
        edits in prop::collection::vec((any::<prop::sample::Index>(), 0..4usize, prop_oneof![
            prop::collection::vec(any::<u8>(), 0..4),
            "[0-9a-fx (),=<>+\n-]{1,3}".prop_map(String::into_bytes),
            Just(b"18446744073709551615".to_vec()),
            Just(b"ffffffffffffffff".to_vec()),
        ]), 1..4),
    ) {
        let texts = [VALGRIND, LTRACE, HEAPTRACK, RAW_HEAPTRACK].map(|text| text.as_bytes().to_vec());
        for mut bytes in texts.into_iter().chain([zstd(LTRACE.as_bytes()), zipped(&[("a", ANDROID.as_bytes())])]) {
            for (place, removed, added) in &edits {
                let at = place.index(bytes.len());
                bytes.splice(at..bytes.len().min(at + removed), added.iter().copied());
            }
            match Workload::read("t", &bytes[..]) {
                Ok(workload) => assert!(workload.notes().len() <= 9),
                Err(error) => assert!((1..500).contains(&error.to_string().chars().count()), "{error}"),
            }
        }
    }
}
