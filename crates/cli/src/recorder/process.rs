//! Recording one process.

use std::fs::File;
use std::io::{self, BufWriter, Seek};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use heapquake_driver::internal::{Recorded, Times, write_trace};
use rustix::process::Pid;

use super::reader::Reader;
use super::ring::Ring;
use super::sampler::{INTERVAL, Sampler};

pub(crate) struct Trace {
    pub(crate) recorded: Recorded,
    pub(crate) times: Option<Times>,
    /// Whether the shim got into the last program that the process ran.
    pub(crate) loaded: bool,
    /// How often the program replaced itself with `exec`. The trace is of the last one.
    pub(crate) replacements: u32,
}

/// Returns the last program's trace, and how many programs came before it.
fn write_last_program(
    reader: &mut Reader,
    times: impl Fn() -> Option<Times>,
    mut out: &File,
) -> io::Result<(Recorded, u32)> {
    let mut replacements = 0;
    loop {
        let recorded = write_trace(&mut *reader, &times, BufWriter::with_capacity(1 << 16, out))?;
        reader.by_ref().for_each(drop);
        if !reader.follow_exec() {
            return Ok((recorded, replacements));
        }
        replacements += 1;
        out.set_len(0)?;
        out.rewind()?;
    }
}

/// Writes what `process` puts in `ring` to `out`. Whatever becomes of the trace, the ring is read until `is_over`.
pub(super) fn record(ring: &Ring, process: Pid, is_over: &mut dyn FnMut() -> bool, out: &File) -> io::Result<Trace> {
    let sampler = Mutex::new(Sampler::new(ring, process));
    let sampler = || sampler.lock().unwrap_or_else(PoisonError::into_inner);
    let is_done = AtomicBool::new(false);
    let written = std::thread::scope(|scope| {
        // Without this thread the trace only lacks its times.
        _ = std::thread::Builder::new().spawn_scoped(scope, || {
            while !is_done.load(Relaxed) {
                sampler().look();
                std::thread::sleep(INTERVAL);
            }
        });
        let mut reader = Reader::new(ring, is_over);
        let written = write_last_program(&mut reader, || sampler().times(), out);
        reader.drain();
        is_done.store(true, Relaxed);
        written
    });
    let (mut recorded, replacements) = written?;
    if ring.is_abandoned.load(Relaxed) != 0 {
        let cause = "the recording ends early: a call never finished, as when a signal handler jumps out of malloc";
        recorded.notes.push(cause.to_owned());
    }
    let loaded = ring.recorded.load(Relaxed) != 0 && ring.has_left.load(Relaxed) == 0;
    let times = sampler().times();
    Ok(Trace { recorded, times, loaded, replacements })
}
