//! Passing blocks through the shared heap's queues and roots.

mod kills;
mod mistakes;
mod queues;
mod scans;
mod stored;

use std::alloc::Layout;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use heapquake_alloc::{Offset, OpenError, Participant, Queue, SharedHeap, SharedOptions};

/// A forked process keeps every open handle alive. So a test that forks, or that needs a handle to be
/// gone once it is dropped, holds this.
fn alone() -> MutexGuard<'static, ()> {
    static ALONE: Mutex<()> = Mutex::new(());
    ALONE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn heap() -> SharedHeap {
    SharedHeap::anonymous(1 << 20).unwrap()
}

fn open(path: &Path) -> Result<SharedHeap, OpenError> {
    // SAFETY: the tests change no metadata that an open heap reads.
    unsafe { SharedOptions::new().create(1 << 16).open(path) }
}

fn sized(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

fn store(heap: &SharedHeap, value: u64) -> Offset {
    let block = heap.allocate(sized(8)).unwrap();
    // SAFETY: the block is new.
    unsafe { heap.pointer(block).unwrap().cast().write(value) };
    block
}

fn load(heap: &SharedHeap, block: Offset) -> u64 {
    // SAFETY: the tests pass live blocks that `store` wrote.
    unsafe { heap.pointer(block).unwrap().cast().read() }
}

fn send(heap: &SharedHeap, queue: Queue, value: u64) -> Offset {
    let block = store(heap, value);
    // SAFETY: the block is new.
    unsafe { heap.send(queue, block) }.unwrap();
    block
}

fn receive(heap: &SharedHeap, queue: Queue) -> u64 {
    let block = heap.receive(queue).unwrap().block;
    let value = load(heap, block);
    // SAFETY: it was just received.
    unsafe { heap.try_free(block) }.unwrap();
    value
}

/// A forked process with a handle of its own. It is killed when dropped.
struct Process(libc::pid_t);

impl Process {
    fn start(heap: &SharedHeap, work: impl FnOnce(&SharedHeap)) -> Self {
        // SAFETY: the child runs only `work`, and never returns into the test.
        unsafe {
            let pid = libc::fork();
            assert!(pid >= 0);
            if pid == 0 {
                let own = std::panic::AssertUnwindSafe(|| {
                    let own = heap.reopen().unwrap();
                    work(&own);
                    std::mem::forget(own);
                });
                libc::_exit(i32::from(std::panic::catch_unwind(own).is_err()));
            }
            Self(pid)
        }
    }

    /// Kills it, and returns whether it was still running or had ended well.
    fn kill(self) -> bool {
        // SAFETY: it is our own child, which has not been waited for.
        unsafe { libc::kill(self.0, libc::SIGKILL) };
        self.wait()
    }

    fn wait(self) -> bool {
        let mut status = 0;
        // SAFETY: it is our own child.
        unsafe { libc::waitpid(self.0, &mut status, 0) };
        std::mem::forget(self);
        status == 0 || status == libc::SIGKILL
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        Self(self.0).kill();
    }
}

/// The participant that is left by a process which does `work`, and ends without closing.
fn dead_after(heap: &SharedHeap, work: impl FnOnce(&SharedHeap)) -> Participant {
    assert!(Process::start(heap, work).wait());
    let [dead] = heap.dead_participants()[..] else { panic!("one has died") };
    dead
}
