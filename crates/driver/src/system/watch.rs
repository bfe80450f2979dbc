//! Shared memory in which a job says how far it is, so that its parent can tell after a crash or a hang.

use std::cell::Cell;
use std::ops::Deref;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;
use rustix::fs::{MemfdFlags, ftruncate, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::stack::{Stacks, record_own};
use crate::plan::MAX_THREADS;

/// All zeroes is its starting state. Nothing is ordered by it: a reader only reports what it saw.
pub(crate) struct StatusPage {
    /// Advanced by whatever makes progress outside the threads.
    beats: AtomicU64,
    thread_slots_used: AtomicUsize,
    pub(super) signalled: AtomicBool,
    /// The thread that received a fatal signal plus one, and the address that it touched.
    pub(super) signalled_thread_slot: AtomicUsize,
    pub(super) signalled_address: AtomicUsize,
    /// Where the latest region lies, and where the guard pages around it begin and end.
    pub(super) region: [AtomicUsize; 2],
    pub(super) guarded: [AtomicUsize; 2],
    /// In a script that is played in order, the operation of the running thread plus one.
    pub(crate) operation: AtomicUsize,
    /// How many system calls were refused, and whether one was in the allocator's current call.
    pub(crate) refusals: AtomicU64,
    pub(crate) refused_in_this_call: AtomicBool,
    pub(crate) has_breakpoints: AtomicBool,
    /// The job copied a heap that others may have been using, so the copy may hold one of their locks.
    pub(super) has_copied_a_file: AtomicBool,
    thread_slots: [CachePadded<ThreadStatus>; MAX_THREADS],
    pub(super) stacks: Stacks,
    /// The offsets at which a breakpoint was hit.
    pub(crate) reached: Log<{ 1 << 17 }>,
    /// The allocator's requests to the system.
    pub(crate) system_calls: Log<4096>,
    /// What the threads did, under a schedule that is drawn as they go.
    pub(crate) schedule: Log<{ 1 << 18 }>,
}

/// A list that any thread can add to, from a signal handler too. What does not fit is dropped.
pub(crate) struct Log<const CAPACITY: usize> {
    len: AtomicUsize,
    entries: [AtomicU64; CAPACITY],
}

impl<const CAPACITY: usize> Log<CAPACITY> {
    pub(crate) fn push(&self, entry: u64) {
        if let Some(place) = self.entries.get(self.len.fetch_add(1, Relaxed)) {
            place.store(entry, Relaxed);
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.len.load(Relaxed).min(CAPACITY)
    }

    /// A log that fills would otherwise look like a leak.
    pub(crate) fn make_resident(&self) {
        for entry in self.entries.iter().step_by(256) {
            entry.fetch_add(std::hint::black_box(0), Relaxed);
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = u64> {
        self.entries[..self.len()].iter().map(|entry| entry.load(Relaxed))
    }
}

static OWN_PAGE: AtomicPtr<StatusPage> = AtomicPtr::new(null_mut());

pub(crate) struct ThreadStatus {
    /// Exact while verifying, and otherwise up to a chunk behind.
    pub(crate) position: AtomicU64,
    /// Set, while verifying, for the length of each call of the allocator.
    pub(crate) in_call: AtomicBool,
    /// The plan is over, and the position now counts the blocks that are left.
    pub(crate) freeing_all: AtomicBool,
    /// The start and the length of the latest block that a call returned, while verifying.
    pub(crate) returned: [AtomicUsize; 2],
}

thread_local!(pub(super) static CURRENT_THREAD: Cell<Option<usize>> = const { Cell::new(None) });

impl StatusPage {
    /// The status page through which this process is watched, if it is a job's.
    pub(crate) fn own() -> Option<&'static Self> {
        // SAFETY: only `adopt` stores a pointer, to a status page that stays mapped.
        unsafe { OWN_PAGE.load(Relaxed).as_ref() }
    }

    /// # Safety
    /// The status page stays mapped until this process ends.
    pub(super) unsafe fn adopt(&self) {
        OWN_PAGE.store(std::ptr::from_ref(self).cast_mut(), Relaxed);
    }

    pub(crate) fn beat(&self) {
        self.beats.fetch_add(1, Relaxed);
    }

    pub(crate) fn thread_slot(&self, thread_slot: usize) -> &ThreadStatus {
        self.thread_slots_used.fetch_max(thread_slot + 1, Relaxed);
        &self.thread_slots[thread_slot]
    }

    /// Names the calling thread, in case it crashes.
    pub(crate) fn enter_thread_slot(thread_slot: usize) {
        CURRENT_THREAD.set(Some(thread_slot));
    }

    pub(crate) fn thread_slots(&self) -> impl Iterator<Item = &ThreadStatus> {
        self.thread_slots.iter().take(self.thread_slots_used.load(Relaxed)).map(Deref::deref)
    }

    pub(super) fn record_own_stack(&self) {
        record_own(
            &self.stacks,
            CURRENT_THREAD.get().is_some_and(|thread_slot| self.thread_slot(thread_slot).in_call.load(Relaxed)),
        );
    }

    /// A number that stays the same only while nothing happens.
    pub(super) fn progress(&self) -> u64 {
        self.thread_slots()
            .fold(self.beats.load(Relaxed), |sum, thread_slot| sum.wrapping_add(thread_slot.position.load(Relaxed)))
    }
}

/// # Safety
/// The type is made only of atomics, so zeroes are a valid value, and processes can share it.
pub(crate) unsafe trait Shareable: Sync {}

// SAFETY: a status page holds only atomics.
unsafe impl Shareable for StatusPage {}

/// A value that starts as zeroes, and that a child shares with its parent.
pub(crate) struct Watch<T: Shareable = StatusPage>(NonNull<T>, OwnedFd);

// SAFETY: a watch gives out only shared references to a value that is `Sync`.
unsafe impl<T: Shareable> Sync for Watch<T> {}

impl<T: Shareable> Watch<T> {
    pub(crate) fn new() -> std::io::Result<Self> {
        // By the start of this name, `unshare` knows to leave the mapping shared.
        let file = memfd_create("heapquake-watch", MemfdFlags::CLOEXEC)?;
        ftruncate(&file, size_of::<T>() as u64)?;
        Self::in_file(file)
    }

    /// `file` is that of another process's watch.
    pub(crate) fn in_file(file: OwnedFd) -> std::io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the system chooses the address, and any contents are a valid value.
        let start = unsafe { mmap(null_mut(), size_of::<T>(), access, MapFlags::SHARED, &file, 0) }?;
        NonNull::new(start.cast()).map(|start| Self(start, file)).ok_or(std::io::ErrorKind::OutOfMemory.into())
    }

    pub(crate) fn file(&self) -> BorrowedFd<'_> {
        self.1.as_fd()
    }
}

impl<T: Shareable> Deref for Watch<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: the mapping is ours, and zeroes are a valid value.
        unsafe { self.0.as_ref() }
    }
}

impl<T: Shareable> Drop for Watch<T> {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and every reference to it borrows `self`.
        _ = unsafe { munmap(self.0.as_ptr().cast(), size_of::<T>()) };
    }
}
