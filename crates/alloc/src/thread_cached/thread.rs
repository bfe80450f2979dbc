//! Tying heaps to threads: at a thread's first call, at its exit, and across `fork`.

use core::alloc::Layout;
use core::ffi::c_void;
use core::ptr::{NonNull, with_exposed_provenance};
use core::sync::atomic::AtomicUsize;

use super::exit_key::{ExitKey, Keys};
use super::pool::Pool;
use super::process_lock::{self, ProcessLock};
use super::segment::{Kind, LARGEST_SMALL, LARGEST_SPAN, Mapping};
use super::slot;

pub(super) type Local = super::local::Local<AtomicUsize, ProcessLock>;

pub(super) static POOL: Pool<ProcessLock, Local> = Pool::new(ProcessLock::Lists, ProcessLock::Helpers);
static EXIT_KEY: ExitKey<AtomicUsize, Pthreads> = ExitKey::absent(Pthreads);

/// A thread's slot holds its heap's address, `EXITED`, or the number of blocks that it has freed
/// without a heap. It gets one only after a few, because the C library frees a little for a thread
/// when no destructor will run any more, and a heap taken then would be lost.
const FREES_BEFORE_A_HEAP: usize = 32;
const EXITED: usize = FREES_BEFORE_A_HEAP + 1;

/// The C library's threads.
pub(super) struct Pthreads;

impl Keys for Pthreads {
    fn create(&self) -> Option<usize> {
        let mut key = 0;
        // SAFETY: `AT_UNLOAD` deletes the key before the destructor's code is gone.
        let code = unsafe { libc::pthread_key_create(&mut key, Some(at_thread_exit)) };
        (code == 0).then_some(key as usize)
    }

    unsafe fn set(&self, key: usize, value: *const c_void) {
        // SAFETY: the caller's promise.
        unsafe { libc::pthread_setspecific(key as libc::pthread_key_t, value) };
    }

    unsafe fn delete(&self, key: usize) {
        // SAFETY: the caller's promise.
        unsafe { libc::pthread_key_delete(key as libc::pthread_key_t) };
    }
}

/// The child goes on with this thread's heap, so no helper may be at work on it. No other thread waits for that.
extern "C" fn before_fork() {
    process_lock::before_fork();
    if slot::get() != EXITED
        && let Some(heap) = current().or_else(attach)
    {
        heap.claim_for_a_fork();
    }
}

extern "C" fn after_fork_in_parent() {
    if let Some(heap) = current() {
        heap.release_after_a_fork();
    }
}

/// The other threads' bins stay as they were, for good, and so does a heap that was claimed.
extern "C" fn after_fork_in_child() {
    // SAFETY: the C library has called `before_fork` on this thread, which is the child's only one.
    unsafe {
        EXIT_KEY.forget_users();
        process_lock::free_locks_unless_wiped();
    }
    after_fork_in_parent();
}

extern "C" fn at_thread_exit(_: *mut c_void) {
    let heap = current();
    slot::set(EXITED);
    if let Some(heap) = heap {
        // SAFETY: this thread owns the heap, and the slot no longer leads to it.
        unsafe { heap.abandon() };
    }
}

#[inline(always)]
pub(super) fn current() -> Option<&'static Local> {
    let value = slot::get();
    // SAFETY: such a value is the address of the heap that this thread holds.
    (value > EXITED).then(|| unsafe { &*with_exposed_provenance(value) })
}

/// A library that holds this code may be unloaded, and the key's destructor with it.
#[used]
#[unsafe(link_section = ".fini_array")]
static AT_UNLOAD: extern "C" fn() = {
    extern "C" fn delete_key() {
        EXIT_KEY.delete();
    }
    delete_key
};

#[cold]
fn attach() -> Option<&'static Local> {
    /// Unlike the standard library's, it survives a fork.
    static mut ONCE: libc::pthread_once_t = libc::PTHREAD_ONCE_INIT;
    extern "C" fn register() {
        // SAFETY: this runs once. When this code is unloaded, the C library drops the fork handlers.
        unsafe {
            EXIT_KEY.create();
            libc::pthread_atfork(Some(before_fork), Some(after_fork_in_parent), Some(after_fork_in_child));
        }
    }
    process_lock::prepare_for_forks();
    let heap = Local::adopt(&POOL)?;
    // The slot comes first, because the calls below may allocate.
    slot::set(core::ptr::from_ref(heap).addr());
    // SAFETY: `ONCE` is used only here, and `register` creates the key.
    unsafe { EXIT_KEY.set(core::ptr::from_ref(heap).cast(), || _ = libc::pthread_once(&raw mut ONCE, register)) };
    Some(heap)
}

/// Runs `work` on this thread's heap. A thread that is past its exit borrows one for the call.
#[inline]
pub(super) fn with_a_heap<T>(work: impl FnOnce(&Local) -> Option<T>) -> Option<T> {
    let borrowed = slot::get() == EXITED;
    let heap = if borrowed { Local::adopt(&POOL) } else { current().or_else(attach) }?;
    let outcome = work(heap);
    if borrowed {
        // SAFETY: it was adopted above, and is not used again.
        unsafe { heap.abandon() };
    }
    outcome
}

/// # Safety
/// `block` is live.
#[cold]
#[inline(never)]
pub(super) unsafe extern "C" fn free_without_a_heap(block: NonNull<u8>) {
    // SAFETY: the caller's promise.
    unsafe {
        let (mapping, kind) = Mapping::checked(block);
        match (kind, slot::get()) {
            (_, FREES_BEFORE_A_HEAP) if let Some(heap) = attach() => heap.free(block),
            (Kind::Huge { .. }, _) => POOL.give(mapping.address()),
            (_, freed) => {
                slot::set(freed + usize::from(freed < FREES_BEFORE_A_HEAP));
                Local::owner_of(mapping).inbox.post_one(block);
            }
        }
    }
}

/// Resizes a span or a huge block without copying it, if it can.
///
/// # Safety
/// `block` is live, and of `kind`. It is not used again if this succeeds.
#[inline(never)]
pub(super) unsafe fn resize_large(block: NonNull<u8>, kind: Kind, layout: Layout) -> Option<NonNull<u8>> {
    // SAFETY: the caller's promise.
    unsafe {
        match kind {
            Kind::Huge { .. } if layout.size() > LARGEST_SPAN / 2 => {
                POOL.resize_huge(block, layout.size(), layout.align())
            }
            Kind::Span { .. } if layout.size() > LARGEST_SMALL => {
                current()?.resize_span(block, layout.size()).then_some(block)
            }
            _ => None,
        }
    }
}
