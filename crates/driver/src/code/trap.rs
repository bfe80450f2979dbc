//! Making the allocator's code writable, and the first instructions that run when a breakpoint on it is hit.

use std::ffi::{c_int, c_void};
use std::io;
use std::ops::Range;
use std::ptr::{null_mut, with_exposed_provenance_mut};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use rustix::mm::{MapFlags, MprotectFlags, ProtFlags, mmap_anonymous, mprotect};

use super::breakpoints::{PROBE_SIGNAL, TABLE, is_installed};
use crate::system::fatal::handle;
use crate::system::watch::StatusPage;

/// Makes the code at `offsets` from `bias` writable, and takes over the signals.
///
/// # Safety
/// That range is code, which stays loaded. This process is a job's, and calls this once.
pub(crate) unsafe fn install(bias: usize, offsets: Range<u32>, status_page: &StatusPage) -> io::Result<()> {
    let start = bias + offsets.start as usize;
    let len = offsets.len();
    let lead = start % rustix::param::page_size();
    // SAFETY: the caller's promise.
    unsafe {
        let access = MprotectFlags::READ | MprotectFlags::WRITE | MprotectFlags::EXEC;
        mprotect(with_exposed_provenance_mut(start - lead), len + lead, access)?;
        let entries = mmap_anonymous(null_mut(), 2 * len, ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE)?;
        TABLE.entries.store(entries.cast(), SeqCst);
        TABLE.bias.store(bias, SeqCst);
        TABLE.start.store(start, SeqCst);
        TABLE.len.store(len, SeqCst);
    }
    take_signals();
    status_page.has_breakpoints.store(true, Relaxed);
    Ok(())
}

/// Installs the handlers, if there are breakpoints. A library's constructor may have replaced them.
pub(crate) fn take_signals() {
    if is_installed() {
        // SAFETY: the handler is written for these signals, and can meet a breakpoint itself.
        unsafe {
            handle(libc::SIGTRAP, on_signal, libc::SA_NODEFER);
            handle(PROBE_SIGNAL, on_signal, libc::SA_NODEFER | libc::SA_RESTART);
        }
    }
}

/// The handler of breakpoints and of probes. It puts a breakpoint's byte back, and takes `PREEMPTIBLE`
/// if that names this thread, before it goes on to `dispatch`. Compiled code could do neither
/// safely: it may share functions with a Rust allocator, and so meet the same breakpoints.
///
/// # Safety
/// Only the kernel calls it, as a handler with `SA_SIGINFO`.
#[cfg(all(target_arch = "x86_64", target_pointer_width = "64"))]
#[unsafe(naked)]
unsafe extern "C" fn on_signal(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
    use std::mem::offset_of;

    use super::breakpoints::{KNOWN, PREEMPTIBLE, Table, dispatch};

    // The arguments for `dispatch` are those of the handler, the address in rcx, and the claim in r8.
    std::arch::naked_asm!(
        ".cfi_startproc",
        "xor ecx, ecx",
        "cmp edi, {trap}",
        "jne 2f",
        "mov r9, [rdx + {rip}]",
        "dec r9",
        "mov rax, r9",
        "sub rax, [rip + {table} + {start}]",
        "cmp rax, [rip + {table} + {len}]",
        "jae 2f",
        "mov r10, [rip + {table} + {entries}]",
        "movzx eax, word ptr [r10 + 2 * rax]",
        "test eax, {known}",
        "jz 2f",
        "mov [r9], al",
        "mov [rdx + {rip}], r9",
        "mov rcx, r9",
        "2:",
        "mov rax, fs:[0]",
        "xor r8d, r8d",
        "lock cmpxchg [rip + {preemptible}], r8",
        "sete r8b",
        "jmp {dispatch}",
        ".cfi_endproc",
        trap = const libc::SIGTRAP,
        rip = const offset_of!(libc::ucontext_t, uc_mcontext.gregs) + 8 * libc::REG_RIP as usize,
        table = sym TABLE,
        start = const offset_of!(Table, start),
        len = const offset_of!(Table, len),
        entries = const offset_of!(Table, entries),
        known = const KNOWN,
        preemptible = sym PREEMPTIBLE,
        dispatch = sym dispatch,
    )
}

/// No breakpoint is set on another processor.
#[cfg(not(all(target_arch = "x86_64", target_pointer_width = "64")))]
extern "C" fn on_signal(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {}
