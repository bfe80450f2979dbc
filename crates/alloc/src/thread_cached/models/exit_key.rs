//! loom models of the exit key, over a C library that objects to any use of a key that does not exist.

use core::ffi::c_void;
use std::boxed::Box;
use std::sync::Arc;

use loom::sync::Mutex;

use crate::model::memory::Watched;
use crate::model::word::Faithful;
use crate::model::{explore, spawn, twins};
use crate::sharing::word::Word;
use crate::thread_cached::exit_key::{ExitKey, Keys};

/// The first key that a C library gives out, and the easiest to mistake for none.
const KEY: usize = 0;
const CREATED: usize = 1;
const DELETED: usize = 2;

struct Library {
    /// Counts the key's creation, and then its deletion.
    life: Watched,
    /// The standard mutex counts without ordering anything in loom's eyes.
    values_set: std::sync::Mutex<usize>,
    /// Runs in the middle of `set`.
    interruption: std::sync::Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl Keys for Arc<Library> {
    fn create(&self) -> Option<usize> {
        assert_eq!(self.life.touch(), CREATED);
        Some(KEY)
    }

    unsafe fn set(&self, key: usize, _: *const c_void) {
        assert_eq!((key, self.life.read()), (KEY, CREATED));
        *self.values_set.lock().unwrap() += 1;
        let interruption = self.interruption.lock().unwrap().take();
        if let Some(interruption) = interruption {
            interruption();
        }
    }

    unsafe fn delete(&self, key: usize) {
        assert_eq!((key, self.life.touch()), (KEY, DELETED));
    }
}

struct Process<W> {
    library: Arc<Library>,
    key: ExitKey<W, Arc<Library>>,
    /// It stands for `pthread_once`, and holds whether the key was created.
    once: Mutex<bool>,
}

impl<W: Word + 'static> Process<W> {
    fn new() -> Arc<Self> {
        let library = Arc::new(Library { life: Watched::new(), values_set: 0.into(), interruption: None.into() });
        Arc::new(Self { key: ExitKey::new(library.clone()), library, once: Mutex::new(false) })
    }

    fn attach(&self) {
        let create_once = || {
            let mut is_created = self.once.lock().unwrap();
            if !*is_created {
                // SAFETY: this is the `create_once` of `set`.
                unsafe { self.key.create() };
                *is_created = true;
            }
        };
        // SAFETY: the mutex orders the one creation before every return of `create_once`.
        unsafe { self.key.set(core::ptr::null(), create_once) };
    }

    fn attach_on_a_thread(self: &Arc<Self>) -> loom::thread::JoinHandle<()> {
        let process = self.clone();
        spawn(move || process.attach())
    }
}

fn the_process_exits_during_a_threads_first_call<W: Word + 'static>() {
    let process = Process::<W>::new();
    let exiting = spawn({
        let process = process.clone();
        move || process.key.delete()
    });
    process.attach();
    exiting.join().unwrap();
}
twins!(the_process_exits_during_a_threads_first_call);

fn the_process_exits_during_a_later_threads_first_call<W: Word + 'static>() {
    let process = Process::<W>::new();
    process.attach();
    let thread = process.attach_on_a_thread();
    // Without the yield, loom never tries a whole call before the look at the key.
    loom::thread::yield_now();
    process.key.delete();
    thread.join().unwrap();
}
twins!(the_process_exits_during_a_later_threads_first_call);

/// This has no twin, because `pthread_once` and the join give all the ordering that it needs.
#[test]
fn loom_finds_the_key_set_by_both_first_callers_and_deleted_at_unload() {
    explore(3, || {
        let process = Process::<Faithful<_>>::new();
        let thread = process.attach_on_a_thread();
        process.attach();
        thread.join().unwrap();
        assert_eq!(*process.library.values_set.lock().unwrap(), 2);
        process.key.delete();
        assert_eq!(process.library.life.read(), DELETED);
    });
}

/// The child starts from the moment at which one of its parent's threads is inside `set`.
#[test]
fn loom_finds_the_key_deleted_when_a_forked_child_unloads() {
    explore(3, || {
        let process = Process::<Faithful<_>>::new();
        let child = process.clone();
        *process.library.interruption.lock().unwrap() = Some(Box::new(move || {
            // SAFETY: the interrupted call stands for a thread that the child does not have.
            unsafe { child.key.forget_users() };
            child.key.delete();
        }));
        process.attach();
        assert_eq!(process.library.life.read(), DELETED);
    });
}
