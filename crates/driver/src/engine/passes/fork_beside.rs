//! The pass that forks beside a thread which allocates while it holds a lock that `fork` takes too.
//!
//! An allocator whose fork handler holds its own locks can deadlock there, in the parent.

use std::cell::UnsafeCell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::pass::Pass;
use super::verifying::Verified;
use crate::fault::{Fault, FaultKind};
use crate::system::child::{Child, MOMENT};
use crate::system::link::Failure;
use crate::system::watch::Watch;

const PAUSE: Duration = Duration::from_millis(2);
/// The bytes that `getline` asks for at first.
const LINE_BUFFER: u64 = 120;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum ForeignLock {
    /// The lock of a stream, as in `getline`, while another thread flushes all streams.
    Stream,
    /// The lock of a library with the usual `pthread_atfork(lock, unlock, unlock)`.
    Handler,
}

/// A library that has such a lock. Preloaded after the allocator, it starts when a linked library would.
pub(crate) const NEIGHBOUR_SOURCE: &str = "#include <pthread.h>
pthread_mutex_t heapquake_neighbours_lock = PTHREAD_MUTEX_INITIALIZER;
static void lock(void) { pthread_mutex_lock(&heapquake_neighbours_lock); }
static void unlock(void) { pthread_mutex_unlock(&heapquake_neighbours_lock); }
__attribute__((constructor)) static void start(void) { pthread_atfork(lock, unlock, unlock); }
";

struct Mutex(UnsafeCell<libc::pthread_mutex_t>);

// SAFETY: the mutex is used only through the C library.
unsafe impl Sync for Mutex {}

impl Mutex {
    fn lock(&self) {
        // SAFETY: the mutex is valid.
        unsafe { libc::pthread_mutex_lock(self.0.get()) };
    }

    /// # Safety
    /// This thread has locked it.
    unsafe fn unlock(&self) {
        // SAFETY: the caller's promise.
        unsafe { libc::pthread_mutex_unlock(self.0.get()) };
    }

    fn hold(&self, work: impl FnOnce()) {
        self.lock();
        work();
        // SAFETY: this thread locked the mutex above.
        unsafe { self.unlock() };
    }
}

/// The neighbour's lock if that is loaded, or else one whose handlers are registered now. It is called once.
fn handlers_lock() -> &'static Mutex {
    static OWN: Mutex = Mutex(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER));
    extern "C" fn lock() {
        OWN.lock();
    }
    extern "C" fn unlock() {
        // SAFETY: the C library has called `lock` on this thread.
        unsafe { OWN.unlock() }
    }
    // SAFETY: the symbol is a mutex in a library that is never closed, and the handlers are sound.
    unsafe {
        let symbol = libc::dlsym(libc::RTLD_DEFAULT, c"heapquake_neighbours_lock".as_ptr());
        if let Some(neighbours) = symbol.cast::<Mutex>().as_ref() {
            return neighbours;
        }
        libc::pthread_atfork(Some(lock), Some(unlock), Some(unlock));
        &OWN
    }
}

/// Calls `work` with the lock of the standard input held.
fn hold_a_streams_lock(work: impl FnOnce()) {
    unsafe extern "C" {
        static stdin: *mut libc::FILE;
        fn flockfile(stream: *mut libc::FILE);
        fn funlockfile(stream: *mut libc::FILE);
    }
    // SAFETY: the stream is never closed, and the thread that locks it unlocks it.
    unsafe {
        flockfile(stdin);
        work();
        funlockfile(stdin);
    }
}

impl Pass<'_> {
    pub(crate) fn forking_beside(
        &self,
        lock: ForeignLock,
        largest: u64,
        timeout: Duration,
    ) -> Result<Verified, Failure> {
        if !self.link.is_in_a_child() {
            return Err(Failure::Unable("a deadlock in `fork` can be ended only in a process of its own".to_owned()));
        }
        let (subject, _) = self.subject()?;
        let mutex = (lock == ForeignLock::Handler).then(handlers_lock);
        let is_over = AtomicBool::new(false);
        let served = AtomicU64::new(0);
        let forks = AtomicU64::new(0);
        let request = |size: u64| _ = served.fetch_add(subject.serves(size.min(largest)).into(), Relaxed);
        // A program has allocated before it has a second thread, so no start-up runs under the lock.
        request(LINE_BUFFER);
        // Sleeping under the lock lets `fork` get as far as waiting for it, on a busy machine too.
        let under_the_lock = || {
            std::thread::sleep(PAUSE);
            match lock {
                // A stream's buffers are small.
                ForeignLock::Stream => (0..1000).for_each(|_| request(LINE_BUFFER)),
                ForeignLock::Handler => (3..24).for_each(|power| request(1 << power)),
            }
        };
        let allocate = || {
            while !is_over.load(Relaxed) {
                match mutex {
                    Some(mutex) => mutex.hold(under_the_lock),
                    None => hold_a_streams_lock(under_the_lock),
                }
                // Neither lock is fair, and the other threads must get it too.
                std::thread::sleep(PAUSE / 8);
            }
        };
        let flush = || {
            while mutex.is_none() && !is_over.load(Relaxed) {
                // SAFETY: null stands for all streams.
                unsafe { libc::fflush(std::ptr::null_mut()) };
            }
        };
        let fork = || -> Result<(), Failure> {
            while !is_over.load(Relaxed) {
                Child::start(&*Watch::new()?, || ())?.poll(timeout)?;
                forks.fetch_add(1, Relaxed);
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let start = |work| std::thread::Builder::new().spawn_scoped(scope, work);
            let others = start(&allocate as &(dyn Fn() + Sync)).and_then(|_| start(&flush));
            let forker = others.and_then(|_| std::thread::Builder::new().spawn_scoped(scope, fork));
            if forker.is_err() {
                is_over.store(true, Relaxed);
            }
            let forker = forker?;
            let started = Instant::now();
            let mut last_progress = (0, started);
            while !forker.is_finished() {
                std::thread::sleep(MOMENT);
                self.link.status_page.beat();
                is_over.store(started.elapsed() >= self.budget, Relaxed);
                let progress = forks.load(Relaxed) + served.load(Relaxed);
                if progress != last_progress.0 {
                    last_progress = (progress, Instant::now());
                } else if last_progress.1.elapsed() > timeout {
                    return Err(self.link.give_up(deadlock(lock)));
                }
            }
            is_over.store(true, Relaxed);
            forker.join().unwrap_or(Ok(()))
        })?;
        let served = served.into_inner();
        Ok(Verified { ops: 2 * served, served, ..Verified::default() })
    }
}

fn deadlock(lock: ForeignLock) -> Fault {
    let holder = match lock {
        ForeignLock::Stream => "a stream's lock, as `getline` does, and a third flushed all streams",
        ForeignLock::Handler => "a lock that a linked library's fork handler takes",
    };
    Fault::new(FaultKind::ForkDeadlock, format!("`fork` never returned, while another thread allocated under {holder}"))
}
