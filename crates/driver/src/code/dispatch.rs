//! Naming and timing the system calls that an allocator makes, through the kernel's syscall user dispatch.
//!
//! While a thread's selector says so, the kernel turns each of its system calls into `SIGSYS`. The handler then makes
//! the call itself, between two readings of the clock. This needs Linux 5.11, and no privilege.

use std::cell::Cell;
use std::ffi::{c_int, c_long, c_void};
use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, compiler_fence};

use super::{machine, waits};
use crate::system::clock::Clock;
use crate::system::errno;
use crate::system::fatal::handle;

const PR_SET_SYSCALL_USER_DISPATCH: c_int = 59;
const ALLOW: u8 = 0;
const DISPATCH: u8 = 1;
/// The C library's code that returns from a signal handler is shorter than this.
const RESTORER_BYTES: usize = 16;
/// One call of an allocator seldom makes more kinds of system call. Any further kind is counted with the last.
const MOST_KINDS: usize = 8;

/// The uses of one system call during one call of the allocator.
#[derive(Clone, Copy)]
pub(crate) struct SystemCallTime {
    pub(crate) number: c_long,
    pub(crate) count: u64,
    pub(crate) nanos: u64,
}

impl SystemCallTime {
    /// Whether the rest of the allocator's call went unobserved.
    pub(crate) fn ended_observation(self) -> bool {
        waits::CALLS_THAT_NEED_THEIR_CONTEXT.contains(&self.number)
    }
}

/// Only the thread itself and its own handler touch this, and the handler runs only inside `observe`.
struct Log {
    selector: AtomicU8,
    len: Cell<usize>,
    entries: [Cell<SystemCallTime>; MOST_KINDS],
}

thread_local!(static LOG: Log = const {
    let entries = [const { Cell::new(SystemCallTime { number: 0, count: 0, nanos: 0 }) }; MOST_KINDS];
    Log { selector: AtomicU8::new(ALLOW), len: Cell::new(0), entries }
});

impl Log {
    fn add(&self, number: c_long, nanos: u64) {
        let len = self.len.get();
        let known = self.entries[..len].iter().find(|entry| entry.get().number == number);
        match known.or((len == MOST_KINDS).then(|| &self.entries[len - 1])) {
            Some(entry) => entry.update(|old| SystemCallTime { count: old.count + 1, nanos: old.nanos + nanos, ..old }),
            None => {
                self.entries[len].set(SystemCallTime { number, count: 1, nanos });
                self.len.set(len + 1);
            }
        }
    }
}

/// While this lives, `observe` sees the system calls of the thread that made it.
pub(crate) struct Dispatch(PhantomData<*const ()>);

impl Dispatch {
    /// `None` if the processor, the kernel or the sandbox lacks the feature. It takes over `SIGSYS` for the process.
    pub(crate) fn start() -> Option<Self> {
        if !machine::IS_SUPPORTED {
            return None;
        }
        // The handler must find the clock calibrated.
        Clock::get();
        // SAFETY: the handler is written for this signal. The selector lasts as long as its thread. The return from
        // the handler is a system call too, so the code that makes it is exempt.
        let result = unsafe {
            handle(libc::SIGSYS, on_system_call, libc::SA_NODEFER);
            // A dispatched call would be fatal with the signal blocked.
            let mut signals: libc::sigset_t = std::mem::zeroed();
            libc::sigaddset(&mut signals, libc::SIGSYS);
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &signals, std::ptr::null_mut());
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(libc::SIGSYS, std::ptr::null(), &mut action);
            let selector = LOG.with(|log| log.selector.as_ptr());
            libc::prctl(PR_SET_SYSCALL_USER_DISPATCH, 1usize, action.sa_restorer? as usize, RESTORER_BYTES, selector)
        };
        (result == 0).then(|| Self(PhantomData))
    }
}

impl Drop for Dispatch {
    fn drop(&mut self) {
        // SAFETY: this only turns the feature off for the calling thread.
        unsafe { libc::prctl(PR_SET_SYSCALL_USER_DISPATCH, 0usize, 0usize, 0usize, 0usize) };
    }
}

/// Runs `call`, and notes its system calls for `observed`.
#[inline]
pub(crate) fn observe<R>(call: impl FnOnce() -> R) -> R {
    LOG.with(|log| {
        log.len.set(0);
        log.selector.store(DISPATCH, Relaxed);
        compiler_fence(SeqCst);
        let returned = call();
        compiler_fence(SeqCst);
        log.selector.store(ALLOW, Relaxed);
        returned
    })
}

/// The system calls that this thread made in its latest `observe`.
#[inline]
pub(crate) fn observed() -> impl Iterator<Item = SystemCallTime> + Clone {
    (0..LOG.with(|log| log.len.get())).map(|index| LOG.with(|log| log.entries[index].get()))
}

/// # Safety
/// Only the kernel calls it, for a system call that was dispatched.
unsafe extern "C" fn on_system_call(_: c_int, _: *mut libc::siginfo_t, context: *mut c_void) {
    LOG.with(|log| {
        log.selector.store(ALLOW, Relaxed);
        compiler_fence(SeqCst);
        // SAFETY: this is a handler's context.
        let [number, a, b, c, d, e, f] = unsafe { waits::system_call(context) };
        if waits::CALLS_THAT_NEED_THEIR_CONTEXT.contains(&number) {
            // The thread makes this one itself, and the rest of the allocator's call is not observed.
            log.add(number, 0);
            // SAFETY: this is a handler's context, just after a system call's instruction.
            return unsafe { waits::repeat_system_call(context) };
        }
        let (clock, callers_errno) = (Clock::get(), errno::get());
        let start = clock.read();
        // SAFETY: this is the call that the thread asked for, with its own arguments.
        let result = unsafe { libc::syscall(number, a, b, c, d, e, f) };
        log.add(number, clock.nanos(start, clock.read()));
        // SAFETY: this is a handler's context. The kernel gives an error as its negated code.
        unsafe { waits::finish_system_call(context, if result == -1 { (-errno::get()).into() } else { result }) };
        errno::set(callers_errno);
        compiler_fence(SeqCst);
        log.selector.store(DISPATCH, Relaxed);
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn system_calls_are_counted_and_keep_their_results() {
        let parent = rustix::process::getppid();
        let Some(_dispatch) = Dispatch::start() else { return assert_eq!(observed().count(), 0) };
        let (parents, missing) = observe(|| {
            ([(); 3].map(|()| rustix::process::getppid()), rustix::fs::chmod(c"", rustix::fs::Mode::empty()))
        });
        assert_eq!((parents, missing), ([parent; 3], Err(rustix::io::Errno::NOENT)));
        let seen: Vec<_> = observed().map(|call| (call.number == libc::SYS_getppid, call.count)).collect();
        assert_eq!(seen, [(true, 3), (false, 1)]);
        // A new thread would start inside the handler, if the handler made this call.
        assert_eq!(observe(|| std::thread::spawn(|| 7).join().unwrap()), 7);
    }
}
