//! What a job was doing when it crashed or hung.

use std::ffi::CStr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::process::WaitStatus;

use super::watch::Board;
use crate::fault::{Fault, FaultKind};
use crate::plan::Plan;

pub(super) fn hang(timeout: Duration, board: &Board, plan: Option<&Plan>) -> Fault {
    let fault = Fault::new(FaultKind::Hang, format!("no progress for {}", humantime::format_duration(timeout)));
    locate(fault, board.lanes().position(|lane| lane.in_call.load(Relaxed)), board, plan)
}

pub(super) fn crash(status: WaitStatus, board: &Board, plan: Option<&Plan>, words: &str) -> Fault {
    let mut message = match status.terminating_signal() {
        Some(signal) => {
            // SAFETY: `strsignal` returns a string for any number.
            let name = unsafe { CStr::from_ptr(libc::strsignal(signal)) }.to_string_lossy();
            let touched = matches!(signal, libc::SIGSEGV | libc::SIGBUS).then(|| board.signalled_address.load(Relaxed));
            let place = touched.map(|address| format!(" at address {address:#x}")).unwrap_or_default();
            format!("killed by signal {signal} ({name}){place}")
        }
        None => format!("the process exited with status {}", status.exit_status().unwrap_or(0)),
    };
    if !words.is_empty() {
        message = format!("{message}, after printing: {words}");
    }
    let lane = board.signalled_lane.load(Relaxed).checked_sub(1);
    let lane = lane.or_else(|| board.lanes().position(|lane| lane.in_call.load(Relaxed)));
    locate(Fault::new(FaultKind::Crash, message), lane, board, plan)
}

fn locate(fault: Fault, lane: Option<usize>, board: &Board, plan: Option<&Plan>) -> Fault {
    let Some((thread, state)) = lane.and_then(|lane| Some((lane, board.lanes().nth(lane)?))) else { return fault };
    let position = state.position.load(Relaxed);
    let op = plan.and_then(|plan| plan.lanes.get(thread)).and_then(|lane| lane.op_at(position));
    match op.filter(|_| !state.freeing_all.load(Relaxed)) {
        _ if !state.in_call.load(Relaxed) => fault.during(thread, position, "or soon after"),
        Some(op) => fault.during(thread, position, op),
        None => fault.during(thread, position, "free at the end"),
    }
}
