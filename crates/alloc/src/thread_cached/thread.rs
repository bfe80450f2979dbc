//! Tying heaps to threads: at a thread's first call, at its exit, and across `fork`.

use core::alloc::Layout;
use core::ffi::c_void;
use core::ptr::{NonNull, with_exposed_provenance};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::pool::Pool;
use super::segment::{Kind, LARGEST_SMALL, LARGEST_SPAN, Mapping, NOBODY};
use super::slot;
use crate::sharing::lock::{Lock, RawSpinLock};

pub(super) type Local = super::local::Local<AtomicUsize, ForkLock>;

pub(super) static POOL: Pool<ForkLock, Local> = Pool::new(ForkLock::new());

/// A thread's slot holds its heap's address, `EXITED`, or the number of blocks that it has freed
/// without a heap. It gets one only after a few, because the C library frees a little for a thread
/// when no destructor will run any more, and a heap taken then would be lost.
const FREES_BEFORE_A_HEAP: usize = 32;
const EXITED: usize = FREES_BEFORE_A_HEAP + 1;

/// The pool's lock, which is held across `fork` so that the child finds the pool whole. The forking
/// thread may still take it, since other libraries' fork handlers allocate.
pub(super) struct ForkLock {
    lock: RawSpinLock<AtomicUsize>,
    /// Only the thread that it names can find its own name in it.
    forking_thread: AtomicUsize,
}

impl ForkLock {
    const fn new() -> Self {
        Self { lock: RawSpinLock::unlocked(), forking_thread: AtomicUsize::new(0) }
    }
}

impl Default for ForkLock {
    fn default() -> Self {
        Self::new()
    }
}

fn this_thread() -> usize {
    // SAFETY: it has no preconditions.
    unsafe { libc::pthread_self() as usize }
}

// SAFETY: the forking thread holds the lock already, and forks from outside any `with`.
unsafe impl Lock for ForkLock {
    fn with<R>(&self, work: impl FnOnce() -> R) -> R {
        if self.forking_thread.load(Relaxed) == this_thread() { work() } else { self.lock.with(work) }
    }
}

extern "C" fn before_fork() {
    POOL.lock.lock.acquire();
    POOL.lock.forking_thread.store(this_thread(), Relaxed);
}

/// In the child, the other threads' heaps stay as they were, for good: they may be half changed.
extern "C" fn after_fork() {
    POOL.lock.forking_thread.store(0, Relaxed);
    // SAFETY: `before_fork` took it.
    unsafe { POOL.lock.lock.release() }
}

extern "C" fn at_thread_exit(_: *mut c_void) {
    let heap = current();
    slot::set(EXITED);
    // SAFETY: the slot no longer leads to it.
    heap.into_iter().for_each(|heap| unsafe { heap.abandon() });
}

#[inline(always)]
pub(super) fn current() -> Option<&'static Local> {
    let value = slot::get();
    // SAFETY: such a value is the address of the heap that this thread holds.
    (value > EXITED).then(|| unsafe { &*with_exposed_provenance(value) })
}

/// The exit key plus one, while there is one.
static KEY: AtomicUsize = AtomicUsize::new(0);

/// A library that holds this code may be unloaded, and the key's destructor with it.
#[used]
#[unsafe(link_section = ".fini_array")]
static AT_UNLOAD: extern "C" fn() = {
    extern "C" fn delete_key() {
        if let Some(key) = KEY.swap(0, Relaxed).checked_sub(1) {
            // SAFETY: it was created, and is deleted once.
            unsafe { libc::pthread_key_delete(key as libc::pthread_key_t) };
        }
    }
    delete_key
};

#[cold]
fn attach() -> Option<&'static Local> {
    /// Unlike the standard library's, it survives a fork.
    static mut ONCE: libc::pthread_once_t = libc::PTHREAD_ONCE_INIT;
    extern "C" fn register() {
        let mut key = 0;
        // SAFETY: when this code is unloaded, the C library drops the fork handlers, and we the key.
        unsafe {
            if libc::pthread_key_create(&mut key, Some(at_thread_exit)) == 0 {
                KEY.store(key as usize + 1, Relaxed);
            }
            libc::pthread_atfork(Some(before_fork), Some(after_fork), Some(after_fork));
        }
    }
    let heap = Local::adopt(&POOL)?;
    // The slot comes first, because the calls below may allocate.
    slot::set(core::ptr::from_ref(heap).addr());
    // SAFETY: `ONCE` is used only here, and the key is one that was created.
    unsafe {
        libc::pthread_once(&raw mut ONCE, register);
        if let Some(key) = KEY.load(Relaxed).checked_sub(1) {
            libc::pthread_setspecific(key as libc::pthread_key_t, core::ptr::from_ref(heap).cast());
        }
    }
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
        match (Mapping::of(block), slot::get()) {
            (_, FREES_BEFORE_A_HEAP) if let Some(heap) = attach() => heap.free(block),
            (mapping, _) if mapping.owner.get() == NOBODY => POOL.give(mapping.address()),
            (mapping, freed) => {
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
