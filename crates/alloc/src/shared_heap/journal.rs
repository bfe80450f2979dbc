//! The block layer's store for a shared heap. Before each write it notes the old value, so that
//! whoever takes the lock after a death can undo the unfinished transaction.
//!
//! A process dies between two of its instructions, and every store before that point takes effect.
//! So only the compiler has to be kept from reordering them.

use core::mem::ManuallyDrop;
use core::ops::Range;
use core::sync::atomic::{AtomicU64, Ordering, compiler_fence};

use super::format::{BLOCKS, CONTROL, CONTROL_WORDS, JOURNAL, JOURNAL_ENTRIES, Preamble};
use super::root::Root;
use crate::block::store::Store;
use crate::error::abort_corrupt;
use crate::metadata::{Checked, Field};
use crate::region::Region;

/// An entry's first word is the offset written, times two, plus this if it is of eight bytes.
const WIDE: u64 = 1;

/// Is told of every point at which a death would leave other bytes behind.
pub(super) trait Witness {
    /// Off only in the test which shows that the journal is needed.
    const JOURNALS: bool = true;

    #[inline]
    fn wrote(&mut self, _file: &Region) {}

    /// The witness is told of a write that is not volatile, which the compiler may move as far as a fence.
    #[inline]
    fn copied(&mut self, file: &Region, _bytes: Range<usize>) {
        self.wrote(file);
    }

    #[inline]
    fn fenced(&mut self, _order: Ordering) {}
}

pub(super) struct Unwatched;

impl Witness for Unwatched {}

pub(super) struct Journalled<'m, W> {
    /// `file` and `blocks` only borrow the mapping, so a transaction need not spend time on dropping them.
    file: ManuallyDrop<Checked<'m>>,
    blocks: ManuallyDrop<Region<'m>>,
    /// A copy of the journal's length.
    entries: usize,
    witness: W,
}

const fn entry(index: usize) -> usize {
    JOURNAL + 16 + 16 * index
}

impl<'m, W: Witness> Journalled<'m, W> {
    /// # Safety
    /// `mapping` is all of a heap's file, and the caller holds its lock for as long as this lasts.
    #[inline]
    pub(super) unsafe fn new(mapping: &'m Region, witness: W) -> Self {
        // SAFETY: the caller's promise. `blocks` is used only for its addresses.
        unsafe {
            core::hint::assert_unchecked(mapping.len() >= BLOCKS);
            let file = Checked::new(Region::from_raw(mapping.start(), mapping.len()));
            Self {
                file: ManuallyDrop::new(file),
                blocks: ManuallyDrop::new(Region::from_raw(mapping.pointer(BLOCKS), mapping.len() - BLOCKS)),
                entries: 0,
                witness,
            }
        }
    }

    /// Volatile writes stay in their order.
    ///
    /// # Safety
    /// `offset` is in the file, and aligned for `T`.
    #[inline(always)]
    unsafe fn put<T: Field>(&mut self, offset: usize, value: T) {
        // SAFETY: the caller's promise.
        unsafe { self.file.region().start().add(offset).cast().write_volatile(value) };
        self.witness.wrote(self.file.region());
    }

    /// The value at `offset`, which may then be `put`.
    #[inline(always)]
    fn checked<T: Field>(&self, offset: usize) -> T {
        if offset.is_multiple_of(size_of::<T>()) { self.file.read(offset) } else { abort_corrupt() }
    }

    #[inline(always)]
    fn change<T: Field>(&mut self, offset: usize, value: T) {
        let old: u64 = self.checked::<T>(offset).into();
        if self.entries >= JOURNAL_ENTRIES {
            abort_corrupt();
        }
        // SAFETY: `offset` and the entry's index were checked above.
        unsafe {
            if W::JOURNALS {
                self.put(entry(self.entries), 2 * offset as u64 + if size_of::<T>() == 8 { WIDE } else { 0 });
                self.put(entry(self.entries) + 8, old);
                self.entries += 1;
                self.put(JOURNAL, self.entries as u32);
            }
            self.put(offset, value);
        }
    }

    /// Writes again to a word that this transaction has written, whose old value is in the journal already.
    #[inline]
    pub(super) fn amend(&mut self, offset: usize, value: u64) {
        self.restore(offset.wrapping_add(BLOCKS), value);
    }

    #[inline]
    pub(super) fn preamble(&self) -> &Preamble {
        // SAFETY: the region is all of a heap's file.
        unsafe { Preamble::of(self.file.region()) }
    }

    /// The transaction happens at this one write.
    #[inline]
    pub(super) fn commit(&mut self) {
        self.entries = 0;
        // SAFETY: every heap's file has this word.
        unsafe { self.put(JOURNAL, 0u32) }
    }

    #[inline]
    fn restore<T: Field>(&mut self, offset: usize, old: T) {
        self.checked::<T>(offset);
        // SAFETY: it was just checked.
        unsafe { self.put(offset, old) }
    }

    /// Whether the journal holds only what a transaction could have written.
    pub(super) fn is_sound(&self) -> bool {
        let entries = self.file.read::<u32>(JOURNAL) as usize;
        let inside = |index| {
            let place: u64 = self.file.read(entry(index));
            (CONTROL as u64..=self.file.region().len() as u64 - 8).contains(&(place / 2))
                && (place / 2).is_multiple_of(4 << (place & WIDE))
        };
        entries <= JOURNAL_ENTRIES && (0..entries).all(inside)
    }

    /// Undoes the unfinished transaction, if there is one. It changes the journal only at its end,
    /// so it can itself be cut short and run again.
    #[cold]
    pub(super) fn roll_back(&mut self) {
        for index in (0..JOURNAL_ENTRIES.min(self.file.read::<u32>(JOURNAL) as usize)).rev() {
            let (place, old): (u64, u64) = (self.file.read(entry(index)), self.file.read(entry(index) + 8));
            let offset = (place / 2) as usize;
            if place & WIDE != 0 { self.restore(offset, old) } else { self.restore(offset, old as u32) }
        }
        self.commit();
    }

    /// Copies between two blocks' payloads, with no journal.
    pub(super) fn copy(&mut self, from: usize, to: usize, len: usize) {
        if from.max(to).saturating_add(len) > self.blocks.len() {
            abort_corrupt();
        }
        self.between_fences(BLOCKS + to..BLOCKS + to + len, |store| {
            // SAFETY: both ranges are in the mapping.
            unsafe { store.blocks.pointer(to).copy_from(store.blocks.pointer(from), len) }
        });
    }

    /// Changes what a root shows to those who read it without the lock, with no journal.
    pub(super) fn change_root<R>(&mut self, slot: usize, change: impl FnOnce(&Root<AtomicU64>) -> R) -> R {
        let start = core::mem::offset_of!(Preamble, roots) + 8 * slot;
        self.between_fences(start..start + 8, |store| change(&store.preamble().roots[slot]))
    }

    /// Makes a write that is not volatile. A fence on each side keeps it in its place among those that are.
    fn between_fences<R>(&mut self, bytes: Range<usize>, write: impl FnOnce(&Self) -> R) -> R {
        self.fence(Ordering::AcqRel);
        let outcome = write(self);
        self.witness.copied(self.file.region(), bytes);
        self.fence(Ordering::AcqRel);
        outcome
    }

    #[inline(always)]
    fn fence(&mut self, order: Ordering) {
        compiler_fence(order);
        self.witness.fenced(order);
    }

    #[inline(always)]
    fn control_offset(word: usize) -> usize {
        if word < CONTROL_WORDS { CONTROL + 4 * word } else { abort_corrupt() }
    }
}

impl<W: Witness> Store for Journalled<'_, W> {
    const HAS_TAGS: bool = true;

    #[inline]
    fn region(&self) -> &Region<'_> {
        &self.blocks
    }

    #[inline(always)]
    fn read<T: Field>(&self, offset: usize) -> T {
        self.file.read(offset.wrapping_add(BLOCKS))
    }

    #[inline(always)]
    fn write<T: Field>(&mut self, offset: usize, value: T) {
        self.change(offset.wrapping_add(BLOCKS), value);
    }

    #[inline(always)]
    fn control(&self, word: usize) -> u32 {
        self.file.read(Self::control_offset(word))
    }

    #[inline(always)]
    fn set_control(&mut self, word: usize, value: u32) {
        self.change(Self::control_offset(word), value);
    }

    #[inline(always)]
    fn set_steady_control(&mut self, word: usize, value: u32) {
        if self.control(word) != value {
            self.set_control(word, value);
        }
    }

    /// One entry in the journal covers both words.
    #[inline(always)]
    fn set_control_pair(&mut self, word: usize, [first, second]: [u32; 2]) {
        let (low, high) = if cfg!(target_endian = "big") { (second, first) } else { (first, second) };
        self.change(Self::control_offset(word), u64::from(high) << 32 | u64::from(low));
    }
}
