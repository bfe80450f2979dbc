//! The bytes of a heap's file, in the machine's byte order. docs/shared-memory.md describes them,
//! and any change needs a new version.

use core::sync::atomic::{AtomicU32, AtomicU64};

use super::mutex::RobustMutex;
use super::root::Root;
use crate::block::tlsf::Bins;
use crate::region::Region;

pub(super) const MAGIC: [u8; 8] = *b"HQHEAP\r\n";
pub(super) const VERSION: u32 = 1;
/// Reads otherwise on a machine of the other byte order.
pub(super) const BYTE_ORDER: u32 = 0x0102_0304;
pub(super) const ROOTS: usize = 16;

/// The journal: its length, and then its entries of two words each.
pub(super) const JOURNAL: usize = 512;
pub(super) const JOURNAL_ENTRIES: usize = 200;
/// The control words: those of the block layer, and then three for each participant's slot.
pub(super) const CONTROL: usize = 4096;
pub(super) const SLOT_WORDS: usize = 1024;
pub(super) const SLOTS: usize = 1024;
pub(super) const CONTROL_WORDS: usize = SLOT_WORDS + 3 * SLOTS;
pub(super) const BLOCKS: usize = CONTROL + 4 * CONTROL_WORDS;

const _: () = assert!(BLOCKS == 20_480 && Bins::CONTROL_WORDS == 927 && JOURNAL + 16 + 16 * JOURNAL_ENTRIES <= CONTROL);
const _: () = assert!(core::mem::offset_of!(Preamble, mutex) == 64 && core::mem::offset_of!(Preamble, roots) == 192);

/// What never changes, and is checked before the file is mapped.
pub(super) fn identity(len: u64) -> [u8; 24] {
    let mut bytes = [0; 24];
    bytes[..8].copy_from_slice(&MAGIC);
    bytes[8..12].copy_from_slice(&VERSION.to_ne_bytes());
    bytes[12..16].copy_from_slice(&BYTE_ORDER.to_ne_bytes());
    bytes[16..].copy_from_slice(&len.to_ne_bytes());
    bytes
}

/// The start of the file. None of it is journalled.
#[repr(C)]
pub(super) struct Preamble {
    identity: [AtomicU64; 3],
    pub(super) recoveries: AtomicU64,
    /// Which C library laid the mutex out.
    pub(super) mutex_abi: AtomicU32,
    /// The namespace of the thread ids that the mutex holds.
    pub(super) pid_namespace: AtomicU64,
    pub(super) mutex: RobustMutex,
    pub(super) roots: [Root<AtomicU64>; ROOTS],
}

impl Preamble {
    /// # Safety
    /// `mapping` starts on a page, and holds at least `BLOCKS` bytes.
    #[inline]
    pub(super) unsafe fn of<'m>(mapping: &'m Region) -> &'m Self {
        // SAFETY: the caller's promise. Any bytes are valid, and all may change behind a reference.
        unsafe { mapping.start().cast().as_ref() }
    }
}
