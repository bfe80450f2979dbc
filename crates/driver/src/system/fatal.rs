//! Leaving a record on the status page when a job's process crashes, or is found to hang.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};

use super::stack::STACK_SIGNAL;
use super::watch::{CURRENT_THREAD, StatusPage};

pub(crate) type Handler = unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

/// # Safety
/// `handler` does only what is safe wherever the signal may arrive.
pub(crate) unsafe fn handle(signal: c_int, handler: Handler, flags: c_int) {
    // SAFETY: a zeroed `sigaction` is valid, and the rest is the caller's promise.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = handler as usize;
        action.sa_flags = libc::SA_SIGINFO | flags;
        libc::sigaction(signal, &action, std::ptr::null_mut());
    }
}

thread_local!(static MAY_PANIC: Cell<bool> = const { Cell::new(false) });

/// Runs `work`, in which a panic is an answer and no crash. The error is the panic's message.
pub(crate) fn catch_panic<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    MAY_PANIC.set(true);
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    MAY_PANIC.set(false);
    outcome.map_err(|payload| match payload.downcast::<String>() {
        Ok(message) => *message,
        Err(payload) => payload.downcast_ref::<&str>().copied().unwrap_or("it panicked").to_owned(),
    })
}

/// The program's own handler of faults. An allocator may commit its pages from one.
static EARLIER_HANDLER: OnceLock<Option<Handler>> = OnceLock::new();

/// The handler of `SIGSEGV`, if there is one that takes all three arguments.
fn segmentation_handler() -> Option<Handler> {
    // SAFETY: the call only reads the action. With `SA_SIGINFO`, a handler has this type.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGSEGV, std::ptr::null(), &mut action);
        let has_one =
            action.sa_flags & libc::SA_SIGINFO != 0 && ![libc::SIG_DFL, libc::SIG_IGN].contains(&action.sa_sigaction);
        has_one.then(|| std::mem::transmute::<usize, Handler>(action.sa_sigaction))
    }
}

/// # Safety
/// `status_page` stays mapped until this process ends.
pub(crate) unsafe fn report_to(status_page: &StatusPage) {
    // The old hook is not freed, because the global allocator may still be shared with the parent.
    std::mem::forget(std::panic::take_hook());
    // A test harness would capture the message in memory that the parent never sees.
    std::panic::set_hook(Box::new(|panic| {
        if MAY_PANIC.get() {
            return;
        }
        _ = rustix::io::write(rustix::stdio::stderr(), panic.to_string().as_bytes());
        std::process::abort();
    }));
    EARLIER_HANDLER.get_or_init(segmentation_handler);
    // SAFETY: the caller's promise. The handlers only unwind and store to atomics.
    unsafe {
        status_page.adopt();
        // The parent decides what Ctrl-C means.
        libc::signal(libc::SIGINT, libc::SIG_IGN);
        for signal in [libc::SIGSEGV, libc::SIGBUS, libc::SIGABRT, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP] {
            handle(signal, on_fatal_signal, libc::SA_ONSTACK);
        }
        handle(STACK_SIGNAL, on_stack_signal, 0);
    }
    give_signals_a_stack();
}

/// An allocator that recurses without end leaves no room for a handler on the thread's own stack.
fn give_signals_a_stack() {
    const SIZE: usize = 128 << 10;
    // SAFETY: the mapping is new, and is never unmapped.
    unsafe {
        if let Ok(start) =
            mmap_anonymous(std::ptr::null_mut(), SIZE, ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE)
        {
            libc::sigaltstack(&libc::stack_t { ss_sp: start, ss_flags: 0, ss_size: SIZE }, std::ptr::null_mut());
        }
    }
}

/// Records the first thread that crashes, and lets the signal end the process.
///
/// # Safety
/// The arguments are those of a signal handler.
pub(crate) unsafe extern "C" fn on_fatal_signal(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    if let (libc::SIGSEGV, Some(Some(earlier))) = (signal, EARLIER_HANDLER.get()) {
        // SAFETY: the earlier handler was installed for this signal.
        unsafe { earlier(signal, info, context) };
        // A handler that cannot deal with a fault restores the default action, as the standard library's does.
        if segmentation_handler().is_some() {
            return;
        }
    }
    if let Some(status_page) = StatusPage::own() {
        if status_page.signalled.swap(true, Relaxed) {
            // Another thread's record is being written, and then that thread ends the process.
            std::thread::sleep(std::time::Duration::from_secs(1));
        } else {
            status_page
                .signalled_thread_slot
                .store(CURRENT_THREAD.get().map_or(0, |thread_slot| thread_slot + 1), Relaxed);
            // SAFETY: the kernel passes `info`.
            status_page.signalled_address.store(unsafe { (*info).si_addr() }.addr(), Relaxed);
            status_page.record_own_stack();
        }
    }
    // SAFETY: both are safe in a handler.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
    }
}

extern "C" fn on_stack_signal(_: c_int, _: *mut libc::siginfo_t, _: *mut c_void) {
    if let Some(status_page) = StatusPage::own() {
        status_page.record_own_stack();
    }
}
