//! Writing to the ring.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::ptr::null_mut;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::Relaxed;

use crate::attach;
use crate::c::*;
use crate::nesting::is_inside_an_operator;
use crate::ring::{EXIT, Entry, Ring, TIME_ACCOUNTS, TimeAccount};
use crate::timing::Timer;

/// A writer gives up on a full ring after this many sleeps in which the oldest cell stays empty.
const MOST_SLEEPS: u32 = 5000;
const SLEEP_MICROS: u32 = 1000;

static EXIT_KEY: AtomicU32 = AtomicU32::new(0);

/// Creates the key whose destructor logs a thread's exit. Returns whether that succeeded.
pub(crate) fn watch_thread_exits() -> bool {
    // SAFETY: no other thread exists yet, so the key can be written in place.
    unsafe { pthread_key_create(EXIT_KEY.as_ptr(), Some(at_thread_exit)) == 0 }
}

extern "C" fn at_thread_exit(_: *mut c_void) {
    Call::begin(false).write(EXIT, null_mut(), 0);
}

/// The kernel's id for this thread, with no system call and no thread-local storage of our own.
fn thread_id() -> u32 {
    let mut clock = 0;
    // SAFETY: the thread is this one. Its clock's id is made from its own.
    unsafe { pthread_getcpuclockid(pthread_self(), &mut clock) };
    !(clock >> 3) as u32
}

/// Sets the key, so that this thread's exit is logged. The key cannot serve to remember the thread's id: a
/// value that is set after a thread's destructors have run is still there for the next thread on that stack.
#[inline]
fn arm_exit_destructor() {
    let key = EXIT_KEY.load(Relaxed);
    // SAFETY: the key was created. Being among the first, it needs no allocation.
    unsafe {
        if pthread_getspecific(key).is_null() {
            pthread_setspecific(key, core::ptr::dangling());
        }
    }
}

/// Runs `exec` of `program`, which returns only if it fails.
///
/// # Safety
/// `program` is null, or a C string.
pub(crate) unsafe fn around_exec(program: *const c_char, exec: impl FnOnce() -> c_int) -> c_int {
    // SAFETY: the caller's promise.
    let entry = if program.is_null() { None } else { attach::announce(unsafe { CStr::from_ptr(program) }.to_bytes()) };
    // A child of `vfork` sees the ring too.
    let ours = attach::ring().filter(|ring| ring.recorded.load(Relaxed) == getpid());
    if let Some(ring) = ours {
        ring.has_left.store(1, Relaxed);
    }
    let code = exec();
    if let Some(ring) = ours {
        ring.has_left.store(0, Relaxed);
    }
    if let Some(entry) = entry {
        entry.process.store(0, Relaxed);
    }
    code
}

/// A recorded thread.
#[derive(Clone, Copy)]
struct Writer {
    ring: &'static Ring,
    thread: u32,
    account: &'static TimeAccount,
}

impl Writer {
    /// Waits until the cell of `ticket` is free, or until it is plain that the cell will never be read.
    #[cold]
    fn wait_for_cell(self, ticket: u64) {
        let ring = self.ring;
        let errno = set_errno(0);
        // A recorder that was killed exists until it is reaped, but its children have another parent at once.
        let recorder = ring.recorder.load(Relaxed);
        let is_its_child = ring.is_of_a_child.load(Relaxed) == 0 && getpid() == ring.recorded.load(Relaxed);
        let recorder_has_gone = || if is_its_child { getppid() != recorder } else { has_gone(recorder) };
        // Sleeps are counted in place of time, which goes on while the program is stopped.
        let mut last_read = 0;
        let mut sleeps = 0;
        let cpu_before = thread_cpu_nanos();
        loop {
            if ring.queue.has_room_for(ticket) || sleeps == MOST_SLEEPS || recorder_has_gone() {
                break;
            }
            let read = ring.queue.read.0.load(Relaxed);
            // A call that a signal handler never returned to leaves its cell empty for good.
            if read == last_read && ring.queue.cell(read).stamp.load(Relaxed) <= read {
                sleeps += 1;
                usleep(SLEEP_MICROS);
            } else {
                last_read = read;
                sleeps = 0;
                sched_yield();
            }
        }
        self.account.recording_nanos.fetch_add(thread_cpu_nanos() - cpu_before, Relaxed);
        set_errno(errno);
    }

    #[inline]
    fn write(self, kind: u32, address: *mut c_void, size: usize) {
        let ring = self.ring;
        if kind != EXIT {
            arm_exit_destructor();
        }
        let fill = |entry: &Entry| {
            entry.kind.store(kind, Relaxed);
            entry.thread.store(self.thread, Relaxed);
            entry.address.store(address as u64, Relaxed);
            entry.size.store(size as u64, Relaxed);
        };
        if !ring.queue.push(|ticket| self.wait_for_cell(ticket), fill) {
            // The program goes on unrecorded.
            ring.is_abandoned.store(1, Relaxed);
            attach::detach();
        }
    }
}

/// One call of the malloc family, from its entry to its return.
pub(crate) struct Call {
    writer: Option<Writer>,
    timer: Option<Timer>,
}

impl Call {
    #[inline]
    pub(crate) fn begin(is_large: bool) -> Self {
        let Some(ring) = attach::ring_for_a_call().filter(|_| !is_inside_an_operator()) else {
            return Self { writer: None, timer: None };
        };
        let thread = thread_id();
        let account = &ring.time_accounts[thread as usize % TIME_ACCOUNTS].0;
        Self { writer: Some(Writer { ring, thread, account }), timer: Timer::sample(account, is_large) }
    }

    #[inline]
    pub(crate) fn in_the_allocator<T>(&self, call: impl FnOnce() -> T) -> T {
        match self.timer {
            Some(timer) => timer.allocator(call),
            None => call(),
        }
    }

    #[inline]
    pub(crate) fn write(&self, kind: u32, address: *mut c_void, size: usize) {
        let Some(writer) = self.writer.filter(|writer| writer.ring.is_abandoned.load(Relaxed) == 0) else { return };
        match self.timer {
            Some(timer) => timer.recording(|| writer.write(kind, address, size)),
            None => writer.write(kind, address, size),
        }
    }
}
