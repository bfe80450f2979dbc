//! Taking a block back: into a bin, into its page, or on its way to another heap.

use core::ptr::NonNull;

use super::bin::Bin;
use super::heap::{Local, OUTBOXES, SLOW_CALL_WEIGHT};
use crate::sharing::word::Word;
use crate::thread_cached::mappings;
use crate::thread_cached::pages::Emptied;
use crate::thread_cached::pool::{PURGE_STEP, PoolLock};
use crate::thread_cached::segment::{Kind, Mapping, SHAPES, SPAN, Use, is_multiple};
use crate::thread_cached::units::{SEGMENT, UNIT};

const CACHE_LINE: u32 = 64;

/// How much one block counts towards a drain's `limit`. Taking a span back may unmap its segment, so spans of
/// `PURGE_STEP` bytes are a whole drain.
#[inline]
fn weight(used_for: Use, limit: usize) -> usize {
    if used_for.class() == SPAN { 1 + used_for.extent() * UNIT / PURGE_STEP.div_ceil(limit) } else { 1 }
}

impl<W: Word, L: PoolLock> Local<W, L> {
    /// # Safety
    /// `block` is live, in any thread's heap.
    #[inline]
    pub(in crate::thread_cached) unsafe fn free(&self, block: NonNull<u8>) {
        let start = block.addr().get() & !(SEGMENT - 1);
        // SAFETY: the caller's promise; the table holds only segments.
        unsafe {
            if self.own_segments.has(start) {
                let used_for = mappings::at(start).segment().use_at(block);
                let bin = self.bin(used_for.class());
                if is_multiple(used_for.offset_of(block), bin.divisor) && bin.push(block) {
                    return;
                }
            }
            self.free_slowly(block);
        }
    }

    /// # Safety
    /// As for `free`.
    #[inline(never)]
    unsafe extern "C" fn free_slowly(&self, block: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe {
            let (mapping, kind) = Mapping::checked(block);
            match kind {
                Kind::Huge { .. } => self.pool.give(mapping.address()),
                _ if mapping.owner.get() == self.address() => self.free_own(block, kind),
                // A block that shares no cache line can be used here, with no false sharing.
                Kind::Small(class) if SHAPES[class].size.is_multiple_of(CACHE_LINE) && self.bin(class).push(block) => {}
                _ => {
                    // A thread that only frees has to look at the clock too.
                    if self.send(mapping, block, kind) {
                        self.count_towards_tick(SLOW_CALL_WEIGHT);
                    }
                }
            }
        }
    }

    /// # Safety
    /// `block`, of `kind`, is live in a segment of this heap.
    #[inline(never)]
    unsafe fn free_own(&self, block: NonNull<u8>, kind: Kind) {
        let Kind::Small(class) = kind else {
            // SAFETY: the caller's promise.
            return self.claimed(|| unsafe { self.give(block) });
        };
        let bin = self.bin(class);
        if !bin.push(block) {
            self.claimed(|| self.flush(bin, bin.batch()));
            bin.push(block);
        }
    }

    /// Adds `block` to the outbox for its owner. Returns whether a batch was sent.
    ///
    /// # Safety
    /// `block`, of `kind`, is in another heap's segment `mapping`, and nothing else has it any more.
    #[inline]
    unsafe fn send(&self, mapping: &Mapping, block: NonNull<u8>, kind: Kind) -> bool {
        // SAFETY: the caller's promise.
        unsafe {
            let owner = Self::owner_of(mapping);
            self.outboxes[owner.serial % OUTBOXES].add(&owner.inbox, block, kind.bytes())
        }
    }

    pub(in crate::thread_cached) fn send_all(&self) {
        for outbox in &self.outboxes {
            outbox.send();
        }
    }

    // The caller of each method below has the heap's claim.

    #[inline]
    pub(super) fn return_to_pool(&self, emptied: Option<Emptied>) {
        if let Some(Emptied(segment)) = emptied {
            self.own_segments.remove(segment);
            // SAFETY: the segment is empty, and in none of our lists.
            unsafe { self.pool.give(segment) }
        }
    }

    /// # Safety
    /// `block` is a small block or a span of this heap, which nothing else has any more.
    #[inline]
    unsafe fn give(&self, block: NonNull<u8>) {
        // SAFETY: the caller's promise.
        self.return_to_pool(unsafe { self.pages.give(block, core::iter::empty()) }.1);
    }

    /// Takes the newest blocks out of `bin`, up to `count` of them.
    #[inline]
    pub(super) fn flush(&self, bin: &Bin, count: usize) {
        let all = bin.blocks();
        let mut left = &all[all.len().saturating_sub(count)..];
        bin.top.update(|top| top.wrapping_sub(left.len()));
        while let Some((first, others)) = left.split_first() {
            // SAFETY: a bin holds small blocks that nothing else has.
            unsafe {
                let block = NonNull::new_unchecked(first.get());
                let mapping = Mapping::of(block);
                if mapping.owner.get() == self.address() {
                    let (count, emptied) = self.pages.give(block, others.iter().map(|other| other.get().addr()));
                    self.return_to_pool(emptied);
                    left = &left[count..];
                } else {
                    self.send(mapping, block, mapping.kind(block));
                    left = others;
                }
            }
        }
    }

    /// Takes back about `limit` blocks that other threads freed, and returns whether there may be more.
    #[inline]
    pub(super) fn drain_into_bins(&self, limit: usize) -> bool {
        // SAFETY: we have the claim, and the inbox gets only this heap's own blocks.
        unsafe {
            self.inbox.drain(&self.backlog, limit, |block| {
                let used_for = Mapping::of(block).segment().use_at(block);
                if !self.bin(used_for.class()).push(block) {
                    self.give(block);
                }
                weight(used_for, limit)
            })
        }
    }

    /// Like `drain_into_bins`, but leaves the bins alone, so that a helper may call it too.
    pub(super) fn drain_into_pages(&self, limit: usize) -> Drained {
        let mut drained = Drained::Nothing;
        // SAFETY: we have the claim, and the inbox gets only this heap's own blocks.
        let has_more = unsafe {
            self.inbox.drain(&self.backlog, limit, |block| {
                drained = Drained::All;
                let used_for = Mapping::of(block).segment().use_at(block);
                self.give(block);
                weight(used_for, limit)
            })
        };
        if has_more { Drained::Part } else { drained }
    }
}

/// How much of an inbox a drain has taken. `Nothing` means that the inbox was empty.
#[derive(PartialEq, Eq)]
pub(super) enum Drained {
    Nothing,
    Part,
    All,
}
