//! What recording costs, how fast text traces load, and how replay scales.

mod common;

use std::collections::VecDeque;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use common::{heapquake, measure, show};
use heapquake_driver::Workload;

const ROUNDS: usize = 5;
/// With `PYTHONMALLOC=malloc`, every object is a call of malloc.
const PYTHON: &str =
    "import json\nfor _ in range(25): json.loads(json.dumps([{str(n): [n, n / 3]} for n in range(20000)]))";

#[derive(Clone, Copy, Debug)]
enum Format {
    MallocLab,
    Android,
    Mtrace,
}

/// 50,000 blocks are live. With threads, one free in sixteen is by another thread.
fn write_trace(path: &Path, format: Format, lines: u64) {
    let (mut out, mut live) = (BufWriter::new(File::create(path).unwrap()), VecDeque::new());
    for line in 0..lines {
        let mixed = line.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let (thread, size) = (100 + line / 4096 % 4, 16 + mixed % 500);
        if live.len() < 50_000 || line % 2 == 0 {
            live.push_back((line, thread));
            let address = 0x7f00_0000_0000 + 16 * line;
            match format {
                Format::MallocLab => writeln!(out, "a {line} {size}"),
                Format::Android => writeln!(out, "{thread}: malloc {address:#x} {size}"),
                Format::Mtrace => writeln!(out, "@ ./app:[0x4011d6] + {address:#x} {size:#x}"),
            }
        } else {
            let (id, owner) = live.swap_remove_front(mixed as usize % 1000).unwrap();
            let (address, thread) = (0x7f00_0000_0000 + 16 * id, if mixed % 16 == 0 { thread } else { owner });
            match format {
                Format::MallocLab => writeln!(out, "f {id}"),
                Format::Android => writeln!(out, "{thread}: free {address:#x}"),
                Format::Mtrace => writeln!(out, "@ ./app:[0x4011f2] - {address:#x}"),
            }
        }
        .unwrap();
    }
}

fn main() {
    let folder = tempfile::tempdir().unwrap();
    let trace = folder.path().join("trace");
    println!("Median (and range) of {ROUNDS} rounds, or of one for replay");

    // First, because a child's peak starts from that of this process.
    for millions in [5, 25] {
        write_trace(&trace, Format::Android, millions * 1_000_000);
        let (seconds, mebibytes) = heapquake(folder.path(), "run trace -a thread-cached --repeat 1");
        show(
            &format!("{millions}M ops on 4 threads: loading and three passes, ns an op"),
            &[1e3 * seconds / millions as f64],
        );
        show(&format!("{millions}M ops on 4 threads: peak memory, MiB"), &[mebibytes]);
    }
    for format in [Format::MallocLab, Format::Android, Format::Mtrace] {
        write_trace(&trace, format, 5_000_000);
        let load = |()| {
            let started = Instant::now();
            Workload::load(trace.to_str().unwrap()).unwrap();
            5.0 / started.elapsed().as_secs_f64()
        };
        show(&format!("loading {format:?}, M lines/s"), &[(); ROUNDS].map(load));
    }
    let python = |prefix: &[&str]| {
        let mut words = prefix.iter().chain(&["python3", "-c", PYTHON]);
        measure(Command::new(words.next().unwrap()).args(words).env("PYTHONMALLOC", "malloc").current_dir(&folder)).0
    };
    let slowdown = |()| python(&[env!("CARGO_BIN_EXE_heapquake"), "record", "-o", "trace", "--"]) / python(&[]);
    show("Python with every object on malloc: recorded over plain", &[(); ROUNDS].map(slowdown));
}
