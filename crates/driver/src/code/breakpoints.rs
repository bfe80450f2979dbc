//! One-shot breakpoints on the allocator's code, in the process that plays it.
//!
//! Each one that is hit goes on the status page, which gives coverage. A scheduler can also preempt the thread there.

use std::ffi::{c_int, c_void};
use std::ptr::{null_mut, with_exposed_provenance_mut};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU8, AtomicU16, AtomicUsize};

use super::exchange::Registers;
use super::{Probe, machine};
use crate::system::fatal::on_fatal_signal;
use crate::system::watch::StatusPage;

/// Asks a thread whether it is waiting for another.
pub(super) const PROBE_SIGNAL: c_int = libc::SIGURG;

/// An entry of the table has the instruction's own first byte, and these flags above it.
pub(super) const KNOWN: u16 = 1 << 8;
const LOGGED: u16 = 1 << 9;
const HOLDS: u16 = 1 << 10;

/// An entry for each byte of the code. Only the pages with breakpoints are ever touched.
#[repr(C)]
pub(super) struct Table {
    pub(super) start: AtomicUsize,
    pub(super) len: AtomicUsize,
    pub(super) entries: AtomicPtr<AtomicU16>,
    pub(super) bias: AtomicUsize,
}

pub(super) static TABLE: Table = Table {
    start: AtomicUsize::new(0),
    len: AtomicUsize::new(0),
    entries: AtomicPtr::new(null_mut()),
    bias: AtomicUsize::new(0),
};

/// The `pthread_t` of the thread that may be preempted now, or 0. The handler takes it for as long as it runs.
pub(crate) static PREEMPTIBLE: AtomicUsize = AtomicUsize::new(0);

/// `pthread_create` writes a new thread's `pthread_t` here, before that thread runs any code.
pub(crate) static NEW_THREAD: AtomicUsize = AtomicUsize::new(0);
/// While this is set, that thread is the one that may be preempted, though `PREEMPTIBLE` does not name it yet.
pub(crate) static IS_NEW_THREAD_PREEMPTIBLE: AtomicBool = AtomicBool::new(false);

static SCHEDULER: AtomicPtr<&dyn Scheduler> = AtomicPtr::new(null_mut());

/// Decides whether a thread is preempted. The methods run in a signal handler, on the thread that was interrupted,
/// and may keep it there.
pub(crate) trait Scheduler: Sync {
    /// The preemptible thread has hit a breakpoint that is a schedule point.
    fn on_breakpoint(&self, offset: u32, registers: &Registers);
    /// The preemptible thread has been probed.
    fn on_probe(&self, probe: Probe);
}

/// Has `scheduler` told of breakpoints and probes while `work` runs.
///
/// # Safety
/// No thread is preemptible, or inside one of its methods, when `work` returns.
pub(crate) unsafe fn with_scheduler<T>(scheduler: &dyn Scheduler, work: impl FnOnce() -> T) -> T {
    SCHEDULER.store(std::ptr::from_ref(&scheduler).cast_mut().cast(), SeqCst);
    let outcome = work();
    SCHEDULER.store(null_mut(), SeqCst);
    outcome
}

pub(crate) fn is_installed() -> bool {
    TABLE.len.load(Relaxed) > 0
}

/// A forked job calls this before it plays. The parent may have been in a play of its own at the fork, and a thread
/// that is started here can get the stack, and so the `pthread_t`, of one that was preemptible there.
pub(crate) fn forget_the_parents_threads() {
    PREEMPTIBLE.store(0, SeqCst);
    NEW_THREAD.store(0, SeqCst);
    IS_NEW_THREAD_PREEMPTIBLE.store(false, SeqCst);
    SCHEDULER.store(null_mut(), SeqCst);
}

fn entry_at(address: usize) -> Option<&'static AtomicU16> {
    let index = address.wrapping_sub(TABLE.start.load(Relaxed));
    // SAFETY: the table has `len` entries, and is never unmapped.
    (index < TABLE.len.load(Relaxed)).then(|| unsafe { &*TABLE.entries.load(Relaxed).add(index) })
}

/// Sets a breakpoint. With `holds`, the scheduler is told when it is hit.
///
/// # Safety
/// An instruction starts at `offset`.
pub(crate) unsafe fn set(offset: u32, holds: bool) {
    let address = TABLE.bias.load(Relaxed) + offset as usize;
    let Some(entry) = entry_at(address) else { return };
    // SAFETY: `install` made it writable. A single byte changes atomically for every thread.
    let code = unsafe { AtomicU8::from_ptr(with_exposed_provenance_mut(address)) };
    if code.load(Relaxed) == machine::BREAKPOINT && entry.load(Relaxed) & HOLDS != 0 {
        return;
    }
    if entry.fetch_or(if holds { HOLDS } else { 0 }, Relaxed) & KNOWN == 0 {
        entry.fetch_or(KNOWN | u16::from(code.load(Relaxed)), SeqCst);
    }
    code.store(machine::BREAKPOINT, SeqCst);
}

/// The part of the signal handler that follows `trap::on_signal`. `address` is that of a breakpoint of ours,
/// which is gone again, or else 0.
///
/// # Safety
/// The first three arguments are those of a signal handler.
pub(super) unsafe extern "C" fn dispatch(
    signal: c_int,
    info: *mut libc::siginfo_t,
    context: *mut c_void,
    address: usize,
    is_preemptible: bool,
) {
    let is_preemptible =
        is_preemptible || (NEW_THREAD.load(SeqCst) == this_thread() && IS_NEW_THREAD_PREEMPTIBLE.swap(false, SeqCst));
    // SAFETY: the promise of `with_scheduler`.
    let scheduler = if is_preemptible { unsafe { SCHEDULER.load(SeqCst).as_ref() } } else { None };
    if let Some(entry) = entry_at(address) {
        let flags = entry.fetch_or(LOGGED, Relaxed);
        let offset = (address - TABLE.bias.load(Relaxed)) as u32;
        if let Some(status_page) = StatusPage::own().filter(|_| flags & LOGGED == 0) {
            status_page.reached.push(offset.into());
        }
        if let Some(scheduler) = scheduler.filter(|_| flags & HOLDS != 0) {
            // SAFETY: this is a handler's context.
            scheduler.on_breakpoint(offset, &unsafe { machine::registers(context) });
        }
    } else if signal == libc::SIGTRAP {
        // SAFETY: these are a handler's arguments. The trap is the allocator's own.
        unsafe { on_fatal_signal(signal, info, context) };
    } else if let Some(scheduler) = scheduler {
        // SAFETY: this is a handler's context.
        scheduler.on_probe(unsafe { machine::probe(context) });
    }
    if is_preemptible {
        PREEMPTIBLE.store(this_thread(), SeqCst);
    }
}

/// # Safety
/// The thread that `PREEMPTIBLE` names is not joined meanwhile.
pub(crate) unsafe fn probe_the_preemptible_thread() {
    let thread = match NEW_THREAD.load(SeqCst) {
        new_thread if new_thread != 0 && IS_NEW_THREAD_PREEMPTIBLE.load(SeqCst) => new_thread,
        _ => PREEMPTIBLE.load(SeqCst),
    };
    if thread != 0 && is_installed() {
        // SAFETY: the caller's promise, and the signal has a handler.
        unsafe { libc::pthread_kill(thread as libc::pthread_t, PROBE_SIGNAL) };
    }
}

pub(crate) fn this_thread() -> usize {
    // SAFETY: `pthread_self` has no preconditions.
    unsafe { libc::pthread_self() as usize }
}
