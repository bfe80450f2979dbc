//! A page of memory in which a cell says how far it is, so that its parent can tell after a crash
//! or a hang.

use std::cell::Cell;
use std::ops::Deref;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

use crate::plan::MAX_THREADS;

/// All zeroes is its starting state. Nothing is ordered by it: a reader only reports what it saw.
pub(crate) struct Board {
    /// Advanced by whatever makes progress outside the lanes.
    beats: AtomicU64,
    lanes_used: AtomicUsize,
    /// The lane that received a fatal signal plus one, and the address that it touched.
    pub(super) signalled_lane: AtomicUsize,
    pub(super) signalled_address: AtomicUsize,
    lanes: [CachePadded<LaneBoard>; MAX_THREADS],
}

pub(crate) struct LaneBoard {
    /// Exact while verifying, and otherwise up to a chunk behind.
    pub(crate) position: AtomicU64,
    /// Set, while verifying, for the length of each call of the allocator.
    pub(crate) in_call: AtomicBool,
    /// The plan is over, and the position now counts the blocks that are left.
    pub(crate) freeing_all: AtomicBool,
}

thread_local!(pub(super) static CURRENT_LANE: Cell<Option<usize>> = const { Cell::new(None) });

impl Board {
    pub(crate) fn beat(&self) {
        self.beats.fetch_add(1, Relaxed);
    }

    pub(crate) fn lane(&self, lane: usize) -> &LaneBoard {
        self.lanes_used.fetch_max(lane + 1, Relaxed);
        &self.lanes[lane]
    }

    /// Names the calling thread, in case it crashes.
    pub(crate) fn enter_lane(lane: usize) {
        CURRENT_LANE.set(Some(lane));
    }

    pub(crate) fn lanes(&self) -> impl Iterator<Item = &LaneBoard> {
        self.lanes.iter().take(self.lanes_used.load(Relaxed)).map(Deref::deref)
    }

    /// A number that stays the same only while nothing happens.
    pub(super) fn progress(&self) -> u64 {
        self.lanes().fold(self.beats.load(Relaxed), |sum, lane| sum.wrapping_add(lane.position.load(Relaxed)))
    }
}

/// # Safety
/// It is made only of atomics, so zeroes are a valid value, and processes can share it.
pub(crate) unsafe trait Shareable: Sync {}

// SAFETY: it is only atomics.
unsafe impl Shareable for Board {}

/// A value that starts as zeroes, and that a forked child shares with its parent.
pub(crate) struct Watch<T: Shareable = Board>(NonNull<T>);

impl<T: Shareable> Watch<T> {
    pub(crate) fn new() -> std::io::Result<Self> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the system chooses the address.
        let start = unsafe { mmap_anonymous(null_mut(), size_of::<T>(), access, MapFlags::SHARED) }?;
        NonNull::new(start.cast()).map(Self).ok_or(std::io::ErrorKind::OutOfMemory.into())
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
