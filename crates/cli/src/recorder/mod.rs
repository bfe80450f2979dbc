//! Running a program under the shim, and writing what it does as a trace.

mod reader;
#[path = "../../shim/ring.rs"]
mod ring;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, ExitStatus};
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};
use heapquake_driver::internal::{Recorded, write_trace};
use reader::{Reader, SharedRing};

const SHIM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/recorder.so"));

pub(crate) struct Recording {
    pub(crate) status: ExitStatus,
    pub(crate) recorded: Recorded,
    /// Whether the shim got into the last program that the process ran.
    pub(crate) loaded: bool,
    /// How often the program replaced itself with `exec`. The trace is of the last one.
    pub(crate) replacements: u32,
    pub(crate) children: u32,
}

fn memory_file(name: &str) -> io::Result<File> {
    Ok(rustix::fs::memfd_create(name, rustix::fs::MemfdFlags::CLOEXEC)?.into())
}

/// A path by which other processes can open it. Nothing is left on disk, and no folder has to
/// allow execution.
fn path_of(file: &File) -> OsString {
    format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()).into()
}

/// Runs `command` to its end, and writes its trace to `out`.
pub(crate) fn record(mut command: Command, mut out: &File) -> Result<Recording> {
    let (mut shim, ring_file) = (memory_file("heapquake-shim")?, memory_file("heapquake-ring")?);
    shim.write_all(SHIM)?;
    let ring = SharedRing::new(&ring_file)?;
    let preload =
        [path_of(&shim)].into_iter().chain(std::env::var_os("LD_PRELOAD")).collect::<Vec<_>>().join(OsStr::new(":"));
    command.env("LD_PRELOAD", preload).env(OsStr::from_bytes(ring::VARIABLE.to_bytes()), path_of(&ring_file));
    let program = command.get_program().to_owned();
    let mut reader = Reader::start(&ring, command).with_context(|| format!("cannot run {}", program.display()))?;

    let mut replacements = 0;
    let recorded = loop {
        let written = write_trace(&mut reader, BufWriter::with_capacity(1 << 16, out));
        // Whatever became of the trace, the program must not be left waiting for its reader.
        reader.by_ref().for_each(drop);
        if written.is_err() || !reader.follow_exec() {
            break written;
        }
        replacements += 1;
        if let Err(error) = out.set_len(0).and_then(|()| out.rewind()) {
            break Err(error);
        }
    };
    let status = reader.finish()?;
    let loaded = ring.recorded.load(Relaxed) != 0 && ring.has_left.load(Relaxed) == 0;
    let children = ring.children.load(Relaxed);
    let mut recorded = recorded.context("cannot write the trace")?;
    if ring.is_abandoned.load(Relaxed) != 0 {
        let cause = "the recording ends early: a call never finished, as when a signal handler jumps out of malloc";
        recorded.notes.push(cause.to_owned());
    }
    Ok(Recording { status, recorded, loaded, replacements, children })
}
