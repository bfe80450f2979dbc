//! The bytes of a heap's file, in the machine's byte order. docs/shared-memory.md describes them,
//! and any change needs a new version.

use core::cell::UnsafeCell;
use core::mem::offset_of;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU32, AtomicU64};

use super::event_count::EventCount;
use super::mutex::{self, RobustMutex};
use super::root::Root;
use crate::block::tlsf::Bins;
use crate::region::Region;

pub(super) const MAGIC: [u8; 8] = *b"HQHEAP\r\n";
pub(super) const VERSION: u32 = 2;
/// Format 2 only gives a meaning to bytes that are zero in this one.
pub(super) const OLDEST_VERSION: u32 = 1;
/// This number reads otherwise on a machine of the other byte order.
pub(super) const BYTE_ORDER: u32 = 0x0102_0304;
pub(super) const ROOTS: usize = 16;
pub(super) const QUEUES: usize = 1024;
/// The most bytes in a queue's name.
pub(super) const LONGEST_NAME: usize = 64;
const EVENT_COUNTS: usize = 64;

/// The journal: its length, and then its entries of two words each.
pub(super) const JOURNAL: usize = 512;
pub(super) const JOURNAL_ENTRIES: usize = 200;
/// The journal lies between the end of the last lock and the event counts.
const LOCKS_END: usize = 448;
const EVENT_COUNTS_START: usize = 3840;
/// The control words: those of the block layer, those below, and then three for each participant's slot.
pub(super) const CONTROL: usize = 4096;
/// The used block at which a scan goes on.
pub(super) const BOOKMARK: usize = 928;
/// The block that lists the queues' records, how many of its entries were ever set, and how many are set now.
pub(super) const DIRECTORY: usize = 929;
pub(super) const DIRECTORY_LEN: usize = 930;
pub(super) const RECORDS: usize = 931;
/// The serial number of the latest queue.
pub(super) const LAST_SERIAL: usize = 932;
/// From here on, each root has a word that names the block which it holds.
pub(super) const PUBLISHED: usize = 944;
pub(super) const SLOT_WORDS: usize = 1024;
pub(super) const SLOTS: usize = 1024;
pub(super) const CONTROL_WORDS: usize = SLOT_WORDS + 3 * SLOTS;
pub(super) const BLOCKS: usize = CONTROL + 4 * CONTROL_WORDS;

/// Marks the mutex's ABI while every participant knows format 2. Programs that know only format 1 then stay out.
const ALL_CURRENT: u32 = 1 << 31;

const _: () = {
    assert!(BLOCKS == 20_480 && Bins::CONTROL_WORDS == 927);
    assert!(JOURNAL + 16 + 16 * JOURNAL_ENTRIES <= EVENT_COUNTS_START);
    assert!(offset_of!(Preamble, mutex) == 64 && offset_of!(Preamble, roots) == 192);
    assert!(offset_of!(Preamble, scan_mutex) == 320 && offset_of!(Preamble, event_counts) == EVENT_COUNTS_START);
    assert!(size_of::<Preamble>() == CONTROL);
};

/// The first bytes of a heap's file, which are checked before it is mapped.
pub(super) fn identity(version: u32, len: u64) -> [u8; 24] {
    let mut bytes = [0; 24];
    bytes[..8].copy_from_slice(&MAGIC);
    bytes[8..12].copy_from_slice(&version.to_ne_bytes());
    bytes[12..16].copy_from_slice(&BYTE_ORDER.to_ne_bytes());
    bytes[16..].copy_from_slice(&len.to_ne_bytes());
    bytes
}

/// The start of the file. None of it is journalled.
#[repr(C)]
pub(super) struct Preamble {
    magic: AtomicU64,
    version: AtomicU32,
    byte_order: AtomicU32,
    len: AtomicU64,
    pub(super) recoveries: AtomicU64,
    /// Which C library laid the mutex out.
    mutex_abi: AtomicU32,
    /// The namespace of the thread ids that the mutex holds.
    pid_namespace: AtomicU64,
    pub(super) mutex: RobustMutex,
    pub(super) roots: [Root<AtomicU64>; ROOTS],
    /// The one scan that may use the bookmark holds this lock, which is taken before `mutex`.
    pub(super) scan_mutex: RobustMutex,
    journal: UnsafeCell<[u8; EVENT_COUNTS_START - LOCKS_END]>,
    event_counts: [EventCount; EVENT_COUNTS],
}

impl Preamble {
    /// # Safety
    /// `mapping` starts on a page, and holds at least `BLOCKS` bytes.
    #[inline]
    pub(super) unsafe fn of<'m>(mapping: &'m Region) -> &'m Self {
        // SAFETY: the caller's promise. Any bytes are valid, and all may change behind a reference.
        unsafe { mapping.start().cast().as_ref() }
    }

    /// Queues share event counts, which only wakes some receivers for nothing.
    #[inline]
    pub(super) fn event_count(&self, queue: usize) -> &EventCount {
        &self.event_counts[queue % EVENT_COUNTS]
    }

    /// Whether what format 2 added may be used. That is forbidden beside a program that knows only format 1.
    #[inline]
    pub(super) fn is_current(&self) -> bool {
        self.mutex_abi.load(Relaxed) & ALL_CURRENT != 0
    }

    /// Whether this process can share the mutex with those that use it now.
    pub(super) fn is_compatible(&self) -> bool {
        self.mutex_abi.load(Relaxed) & !ALL_CURRENT == mutex::ABI
            && self.pid_namespace.load(Relaxed) == mutex::pid_namespace()
    }

    /// Makes the locks anew for this platform, and brings the heap to the current format.
    ///
    /// # Safety
    /// No one else uses the heap.
    pub(super) unsafe fn reset(&self) {
        // SAFETY: the caller's promise.
        let was_locked = unsafe {
            self.scan_mutex.reset();
            self.mutex.reset()
        };
        self.recoveries.fetch_add(was_locked.into(), Relaxed);
        self.version.store(VERSION, Relaxed);
        self.mutex_abi.store(mutex::ABI | ALL_CURRENT, Relaxed);
        self.pid_namespace.store(mutex::pid_namespace(), Relaxed);
    }
}
