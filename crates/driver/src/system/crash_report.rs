//! What a job was doing when it crashed or hung.

use std::ffi::CStr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::process::{Pid, WaitStatus};

use super::link::Failure;
use super::stack::{MOST_STACKS, STACK_SIGNAL};
use super::watch::StatusPage;
use crate::event::Event;
use crate::fault::{Fault, FaultKind};
use crate::plan::Plan;

/// How the Rust and C libraries say that their own request for memory failed.
const OUT_OF_MEMORY: [&str; 2] = ["memory allocation of", "Fatal glibc error: failed to register TLS destructor"];

/// What a job plays, for naming an operation.
#[derive(Clone, Copy)]
pub(crate) enum Played<'a> {
    Nothing,
    Plan(&'a Plan),
    Script(&'a [Event]),
}

/// With `pid`, that process's threads are asked for their stacks.
pub(super) fn hang(timeout: Duration, status_page: &StatusPage, played: Played, pid: Option<Pid>) -> Fault {
    let fault = Fault::new(FaultKind::Hang, format!("no progress for {}", humantime::format_duration(timeout)));
    let mut fault = locate(fault, None, status_page, played);
    if let Some(pid) = pid {
        let mut threads = super::stall::threads_of(pid);
        threads.truncate(MOST_STACKS);
        for &thread in &threads {
            // SAFETY: `tgkill` only sends a signal, to a thread of our own child.
            unsafe { libc::syscall(libc::SYS_tgkill, pid.as_raw_pid(), thread, STACK_SIGNAL) };
        }
        // A thread that blocks the signal never answers.
        let deadline = Instant::now() + timeout / 4;
        while status_page.stacks.finished() < threads.len() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(1));
        }
        fault.evidence.stacks = status_page.stacks.read();
    }
    fault
}

pub(super) fn crash(status: WaitStatus, status_page: &StatusPage, played: Played, words: &str) -> Failure {
    let signal = status.terminating_signal();
    let is_deliberate =
        matches!(signal, None | Some(libc::SIGABRT | libc::SIGILL | libc::SIGTRAP)) && !words.is_empty();
    if signal == Some(libc::SIGTRAP)
        && status_page.has_breakpoints.load(Relaxed)
        && !status_page.signalled.load(Relaxed)
    {
        return Failure::TrapBlocked;
    } else if is_deliberate && status_page.refused_in_this_call.load(Relaxed) {
        return Failure::GaveUp(words.to_owned());
    } else if OUT_OF_MEMORY.iter().any(|start| words.starts_with(start)) {
        return Failure::Unable("the driver's own memory ran out".to_owned());
    }
    let mut message = match signal {
        Some(signal) => {
            // SAFETY: `strsignal` returns a string for any number.
            let name = unsafe { CStr::from_ptr(libc::strsignal(signal)) }.to_string_lossy();
            let touched =
                matches!(signal, libc::SIGSEGV | libc::SIGBUS).then(|| status_page.signalled_address.load(Relaxed));
            let place = touched.map(|address| format!(" at address {address:#x}")).unwrap_or_default();
            format!("killed by signal {signal} ({name}){place}")
        }
        None => format!("the process exited with status {}", status.exit_status().unwrap_or(0)),
    };
    if !words.is_empty() {
        message = format!("{message}, after printing: {words}");
    }
    let range = |ends: &[AtomicUsize; 2]| ends[0].load(Relaxed)..ends[1].load(Relaxed);
    let is_on_a_guard_page = signal == Some(libc::SIGSEGV)
        && range(&status_page.guarded).contains(&status_page.signalled_address.load(Relaxed));
    if is_on_a_guard_page {
        message = format!("{message}, which is on a guard page beside its region, {:#x?}", range(&status_page.region));
    }
    if matches!(signal, Some(libc::SIGSEGV | libc::SIGBUS)) {
        message += &in_a_returned_block(status_page).unwrap_or_default();
    }
    let kind = if is_on_a_guard_page { FaultKind::OutOfBounds } else { FaultKind::Crash };
    let mut fault = locate(
        Fault::new(kind, message),
        status_page.signalled_thread_slot.load(Relaxed).checked_sub(1),
        status_page,
        played,
    );
    fault.evidence.stacks = status_page.stacks.read();
    fault.evidence.is_a_bad_access = matches!(signal, Some(libc::SIGSEGV | libc::SIGBUS));
    fault.into()
}

/// What to add if the crash came after the call, when the driver touched the block that it had returned.
fn in_a_returned_block(status_page: &StatusPage) -> Option<String> {
    let thread_slot =
        status_page.thread_slots().nth(status_page.signalled_thread_slot.load(Relaxed).checked_sub(1)?)?;
    let [start, len] = thread_slot.returned.each_ref().map(|word| word.load(Relaxed));
    let offset = status_page.signalled_address.load(Relaxed).checked_sub(start)?;
    (offset < len && !thread_slot.in_call.load(Relaxed))
        .then(|| format!("; the call had returned {len} bytes at {start:#x}, and byte {offset} cannot be used"))
}

/// Says who was doing what. With no `thread_slot`, that is the first one inside a call.
fn locate(fault: Fault, thread_slot: Option<usize>, status_page: &StatusPage, played: Played) -> Fault {
    let plan = match (played, status_page.operation.load(Relaxed).checked_sub(1)) {
        (Played::Plan(plan), _) => plan,
        (Played::Script(events), Some(index)) => return fault.in_script(events, index),
        _ => return fault,
    };
    let thread_slot =
        thread_slot.or_else(|| status_page.thread_slots().position(|thread_slot| thread_slot.in_call.load(Relaxed)));
    let Some((thread, state)) =
        thread_slot.and_then(|thread_slot| Some((thread_slot, status_page.thread_slots().nth(thread_slot)?)))
    else {
        return fault;
    };
    let position = state.position.load(Relaxed);
    let op = plan.programs.get(thread).and_then(|program| program.op_at(position));
    match op.filter(|_| !state.freeing_all.load(Relaxed)) {
        _ if !state.in_call.load(Relaxed) => fault.during(thread, position, "or soon after"),
        Some(op) => fault.during(thread, position, op.describe(&plan.products)),
        None => fault.during(thread, position, "free at the end"),
    }
}
