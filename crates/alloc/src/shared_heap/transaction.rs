//! One turn under the lock, and what it can do to blocks.
//!
//! Each used block has exactly one holder, which its tag names. Every slot counts the blocks that
//! name it, and so does every queue.

use core::alloc::Layout;
use core::sync::atomic::Ordering::Relaxed;

use super::errors::SharedError;
use super::format::{BOOKMARK, Preamble};
use super::journal::{Journalled, Unwatched, Witness};
use super::tag::{LENGTH_AT_END, NO_ONE, Place, Tag};
use crate::block::header::{FIRST, GRANULE, HEADER, Header, MIN_BLOCK, footer_before, pack};
use crate::block::layer::Blocks;
use crate::block::store::Store;
use crate::block::tlsf::Bins;
use crate::region::Region;

/// A move of more bytes than this is copied with the lock released.
const LONGEST_LOCKED_COPY: usize = 64 << 10;

/// Runs `work` under the lock, and commits it. `mapping` is all of a heap's file.
#[inline]
pub(super) fn transaction<R>(mapping: &Region, work: impl FnOnce(&mut Transaction<Unwatched>) -> R) -> R {
    // SAFETY: the mapping is a heap's, and the store is used only while the lock is held.
    unsafe {
        let preamble = Preamble::of(mapping);
        let _held = preamble.mutex.lock(|| {
            Transaction::new(Journalled::new(mapping, Unwatched)).recover();
            preamble.recoveries.fetch_add(1, Relaxed);
        });
        let mut heap = Transaction::new(Journalled::new(mapping, Unwatched));
        let outcome = work(&mut heap);
        heap.commit();
        outcome
    }
}

/// The heap, while its lock is held.
pub(super) struct Transaction<'m, W> {
    pub(super) blocks: Blocks<Journalled<'m, W>, Bins>,
}

/// How far one transaction has brought a reallocation.
#[derive(Debug, PartialEq)]
pub(super) enum Resized {
    Done(usize),
    /// The new block is allocated. The caller copies `len` bytes to it, and then finishes the move.
    ToCopy {
        to: usize,
        len: usize,
    },
}

impl<'m, W: Witness> Transaction<'m, W> {
    #[inline]
    pub(super) fn new(store: Journalled<'m, W>) -> Self {
        Self { blocks: Blocks::adopt(store) }
    }

    #[inline]
    pub(super) fn commit(&mut self) {
        self.blocks.store.commit();
    }

    /// Mends what a death under the lock has left. Recovery can itself be cut short and run again.
    #[cold]
    pub(super) fn recover(&mut self) {
        self.blocks.store.roll_back();
        self.show_published();
    }

    #[inline]
    pub(super) fn control(&self, word: usize) -> u32 {
        self.blocks.store.control(word)
    }

    #[inline]
    pub(super) fn set_control(&mut self, word: usize, value: u32) {
        self.blocks.store.set_control(word, value);
    }

    #[inline]
    pub(super) fn header(&self, at: usize) -> Header {
        Header::read(&self.blocks.store, at)
    }

    #[inline]
    pub(super) fn tag(&self, at: usize) -> Tag {
        Tag::from_bits(self.header(at).tag())
    }

    pub(super) fn ensure_current_format(&self) -> Result<(), SharedError> {
        if self.blocks.store.preamble().is_current() { Ok(()) } else { Err(SharedError::OldFormat) }
    }

    /// The header at `at`, if it is a used block's and the next header agrees.
    #[inline(always)]
    fn used_header(&self, at: usize) -> Option<Header> {
        let end = self.blocks.end();
        if !at.is_multiple_of(GRANULE) || !(FIRST..end).contains(&at) {
            return None;
        }
        let header = self.header(at);
        let fits = (MIN_BLOCK..=end - at).contains(&header.size());
        (!header.is_free() && fits && !self.header(at + header.size()).follows_free()).then_some(header)
    }

    /// The header of the block `at`, if it is used and both its neighbours agree.
    #[inline]
    pub(super) fn live(&self, at: usize) -> Option<Header> {
        let header = self.used_header(at)?;
        let (next, end) = (at + header.size(), self.blocks.end());
        if next != end && !(MIN_BLOCK..=end - next).contains(&self.header(next).size()) {
            return None;
        }
        if header.follows_free() {
            let previous = footer_before(&self.blocks.store, at);
            if previous > at - FIRST || self.header(at - previous) != Header::free(previous) {
                return None;
            }
        }
        Some(header)
    }

    /// The tag of a block that a user may free, resize or take over: one that no queue or root holds.
    #[inline(always)]
    pub(super) fn tag_unless_in_transit(&self, at: usize) -> Result<Tag, SharedError> {
        let tag = Tag::from_bits(self.live(at).ok_or(SharedError::NotABlock)?.tag());
        if self.count(tag.slot) == 0 {
            return Err(SharedError::NotABlock);
        }
        if tag.place == Place::NOWHERE {
            return Ok(tag);
        }
        let names_a_queue = tag.place.as_queue().is_some_and(|number| self.record(number).is_some());
        match tag.slot {
            NO_ONE if names_a_queue || tag.place.as_root().is_some() => Err(SharedError::InTransit),
            _ if names_a_queue => Ok(tag),
            _ => Err(SharedError::NotABlock),
        }
    }

    /// Makes sure that the block `at` is the participant's to hand on.
    #[inline]
    pub(super) fn ensure_held(&self, at: usize, slot: u16) -> Result<(), SharedError> {
        if self.tag_unless_in_transit(at)?.slot == slot { Ok(()) } else { Err(SharedError::NotHeld) }
    }

    #[inline]
    pub(super) fn allocate(&mut self, layout: Layout, holder: u16) -> Option<usize> {
        self.allocate_tagged(layout, Tag::new(holder, Place::NOWHERE))
    }

    /// Allocates a block with this tag, which must name no queue.
    #[inline]
    pub(super) fn allocate_tagged(&mut self, layout: Layout, tag: Tag) -> Option<usize> {
        let at = self.blocks.allocate(layout, tag.bits())?;
        self.add_to_count(tag.slot, 1);
        self.note_len(at, tag, layout.size());
        Some(at)
    }

    /// Records the size that was asked for. This transaction has written the block's header already.
    #[inline(always)]
    fn note_len(&mut self, at: usize, tag: Tag, len: usize) {
        if !self.blocks.store.preamble().is_current() {
            return;
        }
        let header = self.header(at);
        let slack = (header.size() - HEADER - len).min(LENGTH_AT_END);
        if slack == LENGTH_AT_END {
            self.blocks.store.write(last_word(at, header), len as u64);
        }
        self.blocks.store.amend(at - HEADER, header.with_tag(Tag { slack, ..tag }.bits()).bits());
    }

    #[inline]
    pub(super) fn len_of(&self, at: usize) -> usize {
        let header = self.header(at);
        let room = header.size() - HEADER;
        match self.tag(at).slack {
            LENGTH_AT_END => room.min(self.blocks.store.read::<u64>(last_word(at, header)) as usize),
            slack => room.saturating_sub(slack),
        }
    }

    /// Frees a block that a user names, unless that is a mistake.
    #[inline(always)]
    pub(super) fn try_free(&mut self, at: usize) -> Result<(), SharedError> {
        let header = self.used_header(at).ok_or(SharedError::NotABlock)?;
        let tag = Tag::from_bits(header.tag());
        // Stray bytes seldom name a participant that has blocks, so such a header needs no closer look.
        let is_plain = tag.place == Place::NOWHERE && tag.slot != NO_ONE && self.count(tag.slot) > 0;
        if is_plain && self.control(BOOKMARK) != pack(at) {
            self.release(at, header);
            return Ok(());
        }
        self.try_free_slowly(at)
    }

    #[inline(never)]
    fn try_free_slowly(&mut self, at: usize) -> Result<(), SharedError> {
        self.tag_unless_in_transit(at)?;
        self.free(at);
        Ok(())
    }

    #[inline]
    pub(super) fn free(&mut self, at: usize) {
        let header = self.header(at);
        if self.control(BOOKMARK) == pack(at) {
            self.move_bookmark_past(at);
        }
        self.release(at, header);
        if let Some(number) = Tag::from_bits(header.tag()).place.as_queue() {
            self.drop_reference(number);
        }
    }

    #[inline(always)]
    fn release(&mut self, at: usize, header: Header) {
        self.add_to_count(Tag::from_bits(header.tag()).slot, -1);
        self.blocks.free_with_header(at, header);
    }

    /// Resizes the block `at`. If it has to move, `caller` holds the new block during the copy, so that this is
    /// reclaimed if the caller dies.
    pub(super) fn reallocate(&mut self, at: usize, layout: Layout, caller: u16) -> Result<Resized, SharedError> {
        let tag = self.tag_unless_in_transit(at)?;
        let len = layout.size().min(self.len_of(at));
        if self.blocks.resize(at, layout.size()) {
            self.journal_word(at - HEADER);
            self.note_len(at, tag, layout.size());
            return Ok(Resized::Done(at));
        }
        let to = self.allocate(layout, caller).ok_or(SharedError::Full)?;
        if len > LONGEST_LOCKED_COPY {
            return Ok(Resized::ToCopy { to, len });
        }
        // The copy covers what may have been a free block's links and footer, which an undo needs.
        self.journal_word(to);
        self.journal_word(last_word(to, self.header(to)));
        self.blocks.store.copy(at, to, len);
        self.finish_move(at, to).map(Resized::Done)
    }

    /// Gives the block `to` the holder of the block `from`, and frees that.
    pub(super) fn finish_move(&mut self, from: usize, to: usize) -> Result<usize, SharedError> {
        let Ok(tag) = self.tag_unless_in_transit(from) else {
            // Someone freed or sent the block by mistake, while it was being copied.
            self.free(to);
            return Err(SharedError::NotABlock);
        };
        self.set_holder(to, tag.slot, tag.place);
        self.free(from);
        Ok(to)
    }

    /// Puts a word's present value in the journal, so that a later write that bypasses the journal can be undone.
    fn journal_word(&mut self, offset: usize) {
        self.blocks.store.write(offset, self.blocks.store.read::<u64>(offset));
    }

    /// Gives a block that is not in transit to a participant, or to no one. Only a participant's block
    /// remembers its queue.
    pub(super) fn hand_over(&mut self, at: usize, holder: u16) {
        let place = if holder == NO_ONE { Place::NOWHERE } else { self.tag(at).place };
        self.set_holder(at, holder, place);
    }

    /// Changes a block's holder and place, and the counts of both. A removed queue's record goes with the last
    /// block that names it.
    #[inline]
    pub(super) fn set_holder(&mut self, at: usize, slot: u16, place: Place) {
        let old = self.tag(at);
        self.add_to_count(old.slot, -1);
        self.add_to_count(slot, 1);
        self.header(at).with_tag(Tag { slot, place, ..old }.bits()).write(&mut self.blocks.store, at);
        if place != old.place {
            if let Some(number) = place.as_queue() {
                self.add_reference(number);
            }
            if let Some(number) = old.place.as_queue() {
                self.drop_reference(number);
            }
        }
    }
}

#[inline]
fn last_word(at: usize, header: Header) -> usize {
    at + header.size() - 2 * HEADER
}
