//! Running a program under the shim, and writing what it does as a trace.

mod children;
mod cursor;
mod observer;
mod process;
#[path = "../../shim/queue.rs"]
mod queue;
mod reader;
#[path = "../../shim/ring.rs"]
mod ring;
mod shared_ring;

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
pub(crate) use children::{Child, PassedOver};
pub(crate) use process::Trace;
use rustix::process::{Pid, Signal, WaitOptions, getpid, kill_process, set_child_subreaper, wait};
use shared_ring::SharedRing;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGXFSZ};

use crate::files::{memory_file, path_for_others};
use crate::launch::preload_list;

const SHIM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/recorder.so"));

pub(crate) struct Recording {
    pub(crate) status: ExitStatus,
    pub(crate) trace: Trace,
    pub(crate) children: Vec<Child>,
    pub(crate) passed_over: PassedOver,
}

/// What to do about the processes that the program starts.
pub(crate) struct Following<'a> {
    /// The path of the program's own trace, after which the children's are named.
    pub(crate) first_path: &'a Path,
    /// This is called if some children go on after the program has ended.
    pub(crate) on_waiting: &'a dyn Fn(),
}

/// Keeps signals from ending the recorder before the trace is finished. The word returned holds the last one.
fn catch_signals() -> Result<Arc<AtomicUsize>> {
    let caught = Arc::new(AtomicUsize::new(0));
    for signal in [SIGINT, SIGQUIT, SIGTERM, SIGHUP] {
        signal_hook::flag::register_usize(signal, caught.clone(), signal as usize)?;
    }
    // A limit on the size of files then shows as a write that fails.
    signal_hook::flag::register(SIGXFSZ, Arc::default())?;
    Ok(caught)
}

/// Waits until every descendant has ended, or a signal comes.
fn wait_for_orphans(caught: &AtomicUsize, on_waiting: &dyn Fn()) {
    let mut notice_time = Some(Instant::now() + Duration::from_secs(1));
    while let Ok(reaped) = wait(WaitOptions::NOHANG)
        && caught.load(Relaxed) == 0
    {
        if reaped.is_none() {
            std::thread::sleep(Duration::from_millis(2));
        }
        if notice_time.is_some_and(|time| time < Instant::now()) {
            notice_time = None;
            on_waiting();
        }
    }
}

/// Runs `command` to its end, and writes its trace to `out`.
pub(crate) fn record(mut command: Command, out: &File, following: Option<Following>) -> Result<Recording> {
    let caught = catch_signals()?;
    let shim = memory_file("heapquake-shim", SHIM).context("cannot set the recorder up")?;
    let ring = SharedRing::new().context("cannot set the recorder up")?;
    if following.is_some() {
        ring.follows_children.store(1, Relaxed);
        set_child_subreaper(Some(getpid()))?;
    }
    command.env("LD_PRELOAD", preload_list([path_for_others(&shim)]));
    command.env(OsStr::from_bytes(ring::VARIABLE.to_bytes()), path_for_others(&ring.file));
    let mut program = command.spawn().with_context(|| format!("cannot run {}", command.get_program().display()))?;
    let process = Pid::from_child(&program);

    let first = &*ring;
    let is_closed = &AtomicBool::new(false);
    let (trace, status, children) = std::thread::scope(|scope| {
        let children = following.as_ref().map(|&Following { first_path, .. }| {
            scope.spawn(move || children::record_all(first, first_path, is_closed))
        });
        let mut is_over = || {
            if !matches!(program.try_wait(), Ok(None)) {
                return true;
            }
            // The terminal sends its own signals to the program too.
            let signal = Signal::from_named_raw(caught.swap(0, Relaxed) as i32);
            if let Some(signal @ (Signal::TERM | Signal::HUP)) = signal {
                _ = kill_process(process, signal);
            }
            false
        };
        let trace = process::record(first, process, &mut is_over, out);
        let status = program.wait();
        if let Some(following) = &following {
            wait_for_orphans(&caught, following.on_waiting);
        }
        is_closed.store(true, Relaxed);
        (trace, status, children.and_then(|thread| thread.join().ok()).unwrap_or_default())
    });
    let trace = trace.context("cannot write the trace")?;
    Ok(Recording { status: status?, trace, children, passed_over: children::passed_over(first) })
}
