//! Bare threads, and their destructors. The standard library's threads would make calls of their own.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::io;
use std::ptr::{null, null_mut};

use crate::event::LAST_DESTRUCTOR_ROUND;

/// What a thread does. Each method is called on that thread.
pub(super) trait ThreadBody: Sync {
    fn run(&self);
    /// Called from a thread-local destructor with 0, and from a key's destructor with its round.
    fn on_destructor(&self, round: u8);
}

unsafe extern "C" {
    fn __cxa_thread_atexit_impl(run: extern "C" fn(*mut c_void), value: *mut c_void, module: *const c_void) -> c_int;
}

/// The argument of a thread and of its destructors.
pub(super) struct Handle<'l> {
    body: &'l dyn ThreadBody,
    key: libc::pthread_key_t,
}

thread_local!(static ROUND: Cell<u8> = const { Cell::new(0) });

impl<'l> Handle<'l> {
    pub(super) fn new(body: &'l dyn ThreadBody) -> io::Result<Self> {
        let mut key = 0;
        // SAFETY: the key's values are only ever set by `watch_key_destructors`.
        match unsafe { libc::pthread_key_create(&mut key, Some(on_key_destructor)) } {
            0 => Ok(Self { body, key }),
            code => Err(io::Error::from_raw_os_error(code)),
        }
    }

    fn argument(&self) -> *mut c_void {
        std::ptr::from_ref(self).cast_mut().cast()
    }

    /// Starts a thread. Its `pthread_t` is written to `out` before it runs any code.
    ///
    /// # Safety
    /// The thread has ended before `self` is dropped or moved, and `out` can be written.
    pub(super) unsafe fn spawn(&self, out: *mut libc::pthread_t) -> io::Result<()> {
        const STACK: usize = 2 << 20;
        // SAFETY: the caller's promise, and the attributes are set up before they are used.
        let code = unsafe {
            let mut attributes = std::mem::zeroed();
            libc::pthread_attr_init(&mut attributes);
            libc::pthread_attr_setstacksize(&mut attributes, STACK);
            libc::pthread_create(out, &attributes, on_start, self.argument())
        };
        if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(code)) }
    }
}

thread_local!(static OWN_HANDLE: Cell<*const c_void> = const { Cell::new(null()) });

/// The calling thread's handle, if `spawn` made that thread.
fn with_own_handle(work: impl FnOnce(&Handle)) {
    // SAFETY: only `on_start` stores to it, and the handle outlives the thread.
    if let Some(handle) = unsafe { OWN_HANDLE.get().cast::<Handle>().as_ref() } {
        work(handle);
    }
}

pub(super) fn watch_key_destructors() {
    // SAFETY: the key exists, and its value is the handle that its destructor expects.
    with_own_handle(|handle| _ = unsafe { libc::pthread_setspecific(handle.key, handle.argument()) });
}

/// Has `on_destructor` called from a thread-local destructor. Destructors that are registered later, as an
/// allocator's are, run before this one.
pub(super) fn watch_thread_local_destructors() {
    // SAFETY: the destructor ignores its value, and lies in the module that is named.
    unsafe { __cxa_thread_atexit_impl(on_thread_local_destructor, null_mut(), on_start as *const c_void) };
}

/// # Safety
/// `thread` came from `spawn`, and has not been joined.
pub(super) unsafe fn join(thread: libc::pthread_t) {
    // SAFETY: the caller's promise.
    unsafe { libc::pthread_join(thread, null_mut()) };
}

/// Whether this process has a thread with that id.
pub(super) fn is_alive(thread: i32) -> bool {
    // SAFETY: signal 0 is not sent.
    unsafe { libc::syscall(libc::SYS_tgkill, rustix::process::getpid().as_raw_pid(), thread, 0) == 0 }
}

impl Drop for Handle<'_> {
    fn drop(&mut self) {
        // SAFETY: the key is ours, and no thread that uses it is left.
        unsafe { libc::pthread_key_delete(self.key) };
    }
}

extern "C" fn on_start(handle: *mut c_void) -> *mut c_void {
    OWN_HANDLE.set(handle);
    with_own_handle(|handle| handle.body.run());
    null_mut()
}

extern "C" fn on_thread_local_destructor(_: *mut c_void) {
    with_own_handle(|handle| handle.body.on_destructor(0));
}

unsafe extern "C" fn on_key_destructor(_: *mut c_void) {
    let round = ROUND.get() + 1;
    ROUND.set(round);
    with_own_handle(|handle| handle.body.on_destructor(round));
}

const _: () = assert!(LAST_DESTRUCTOR_ROUND < 4, "POSIX promises no more than four rounds");
