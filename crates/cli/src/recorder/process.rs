//! Recording one process.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, BufWriter, Seek};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;

use heapquake_driver::internal::{Recorded, Times, write_trace};
use rustix::process::Pid;

use super::observer::Observer;
use super::reader::Reader;
use super::ring::Ring;

pub(crate) struct Trace {
    pub(crate) recorded: Recorded,
    pub(crate) times: Option<Times>,
    /// Whether the shim got into the last program that the process ran.
    pub(crate) loaded: bool,
    /// How often the program replaced itself with `exec`. The trace is of the last one.
    pub(crate) replacements: u32,
    /// The last program's file, unless that ended before it could be seen.
    pub(crate) program: Option<PathBuf>,
    /// The most memory that it was seen to hold, without its code and other files.
    pub(crate) peak_anonymous_bytes: u64,
    /// The sum of all its recorded requests.
    pub(crate) requested_bytes: u64,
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
    let observer = RefCell::new(Observer::new(ring, process));
    // The look comes first, since `is_over` may reap the process, whose clock is then gone.
    let mut look_and_ask = || {
        observer.borrow_mut().look();
        is_over()
    };
    let mut reader = Reader::new(ring, &mut look_and_ask);
    let written = write_last_program(&mut reader, || observer.borrow().times(), out);
    let requested_bytes = reader.requested_bytes;
    reader.drain();
    let (mut recorded, replacements) = written?;
    if ring.is_abandoned.load(Relaxed) != 0 {
        let cause = "the recording ends early: a call never finished, as when a signal handler jumps out of malloc";
        recorded.notes.push(cause.to_owned());
    }
    let loaded = ring.recorded.load(Relaxed) != 0 && ring.has_left.load(Relaxed) == 0;
    let times = observer.borrow().times();
    let Observer { program, peak_anonymous_bytes, .. } = observer.into_inner();
    Ok(Trace { recorded, times, loaded, replacements, program, peak_anonymous_bytes, requested_bytes })
}
