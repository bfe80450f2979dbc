//! Writing to the ring.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::ptr::null_mut;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use crate::attach;
use crate::c::*;
use crate::ring::{ACTIVITY_WORDS, EXIT, Entry, IN_THE_ALLOCATOR, IN_THE_PROGRAM, IN_THE_SHIM, PLACE_MASK, Ring};

/// A writer gives up on a full ring after this many sleeps in which the oldest cell stays empty.
const MOST_SLEEPS: u32 = 5000;
const SLEEP_MICROS: u32 = 1000;

static EXIT_KEY: AtomicU32 = AtomicU32::new(0);

/// Creates the key whose destructor logs a thread's exit. Returns whether that succeeded.
pub(crate) fn watch_thread_exits() -> bool {
    // SAFETY: no other thread exists yet, so the key can be written in place.
    unsafe { pthread_key_create(EXIT_KEY.as_ptr(), at_thread_exit) == 0 }
}

extern "C" fn at_thread_exit(_: *mut c_void) {
    let call = Call::begin();
    call.write(EXIT, null_mut(), 0);
    call.end();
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
    activity: &'static AtomicU64,
}

impl Writer {
    /// Tells the recorder's sampler where this thread is, and counts a step.
    #[inline]
    fn set_place(self, place: u64) {
        let steps = (self.activity.load(Relaxed) | PLACE_MASK).wrapping_add(1);
        self.activity.store(steps | place, Relaxed);
    }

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
        loop {
            self.set_place(IN_THE_SHIM);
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
pub(crate) struct Call(Option<Writer>);

impl Call {
    #[inline]
    pub(crate) fn begin() -> Self {
        let Some(ring) = attach::ring_for_a_call() else { return Self(None) };
        let thread = thread_id();
        let writer = Writer { ring, thread, activity: &ring.activity[thread as usize % ACTIVITY_WORDS].0 };
        Self(Some(writer))
    }

    #[inline]
    fn set_place(&self, place: u64) {
        if let Some(writer) = self.0 {
            writer.set_place(place);
        }
    }

    #[inline]
    pub(crate) fn in_the_allocator<T>(&self, call: impl FnOnce() -> T) -> T {
        self.set_place(IN_THE_ALLOCATOR);
        call()
    }

    #[inline]
    pub(crate) fn write(&self, kind: u32, address: *mut c_void, size: usize) {
        self.set_place(IN_THE_SHIM);
        if let Some(writer) = self.0.filter(|writer| writer.ring.is_abandoned.load(Relaxed) == 0) {
            writer.write(kind, address, size);
        }
    }

    #[inline]
    pub(crate) fn end(self) {
        self.set_place(IN_THE_PROGRAM);
    }
}
