//! loom models of the fork lock. A fork reads the whole pool, so it counts as one more use of it.

use std::sync::Arc;

use crate::model::memory::Watched;
use crate::model::{spawn, twins};
use crate::sharing::lock::Lock;
use crate::sharing::word::Word;
use crate::thread_cached::fork_lock::{ForkLock, ThreadIds};

struct LoomThreads;

// SAFETY: the id is the address of a byte that the thread has to itself while it lives.
unsafe impl ThreadIds for LoomThreads {
    fn current() -> usize {
        loom::thread_local!(static BYTE: u8 = 0);
        BYTE.with(|byte| core::ptr::from_ref(byte).addr())
    }
}

struct Process<W> {
    lock: ForkLock<W, LoomThreads>,
    pool: Watched,
}

impl<W: Word + 'static> Process<W> {
    fn allocate(&self) {
        self.lock.with(|| self.pool.touch());
    }

    /// Another library's fork handler allocates while the lock is held.
    fn fork(&self) {
        self.lock.before_fork();
        self.allocate();
        self.pool.touch();
        // SAFETY: `before_fork` was called above.
        unsafe { self.lock.after_fork() };
    }

    /// Returns how often the two used the pool.
    fn race(one: fn(&Self), other: fn(&Self)) -> usize {
        let process = Arc::new(Self { lock: ForkLock::default(), pool: Watched::new() });
        let thread = spawn({
            let process = process.clone();
            move || other(&process)
        });
        one(&process);
        thread.join().unwrap();
        process.pool.read()
    }
}

fn only_the_forking_thread_passes_and_only_during_the_fork<W: Word + 'static>() {
    let fork_and_go_on = |process: &Process<W>| {
        process.fork();
        process.allocate();
    };
    assert_eq!(Process::race(fork_and_go_on, Process::allocate), 4);
}
twins!(only_the_forking_thread_passes_and_only_during_the_fork);

fn two_threads_fork_at_once<W: Word + 'static>() {
    assert_eq!(Process::<W>::race(Process::fork, Process::fork), 4);
}
// In the twin, the first thread's clearing can land after the second one's id, so the second waits for itself.
twins!(two_threads_fork_at_once, preemptions = 3, objection = "exceeded maximum number of branches");
