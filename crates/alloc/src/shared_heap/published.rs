//! Roots that hold a block.
//!
//! A journalled word says which block a root holds. What the root shows is read without the lock, so
//! it must never show a block that an undo could take away: it is set after a publication commits,
//! and cleared before a taking starts. Recovery makes each root show what it holds.

use super::Offset;
use super::errors::SharedError;
use super::format::{PUBLISHED, ROOTS};
use super::journal::Witness;
use super::tag::{NO_ONE, Place};
use super::transaction::Transaction;
use crate::block::header::{NONE, pack, unpack};

impl<W: Witness> Transaction<'_, W> {
    pub(super) fn published(&self, root: usize) -> Option<usize> {
        Some(unpack(self.control(PUBLISHED + root))).filter(|&at| at != NONE)
    }

    pub(super) fn shown(&self, root: usize) -> u64 {
        self.blocks.store.preamble().roots[root].get()
    }

    pub(super) fn show_published(&mut self) {
        for root in 0..ROOTS {
            if let Some(at) = self.published(root) {
                self.blocks.store.change_root(root, |root| root.set(Offset::of_block(at).get()));
            }
        }
    }

    pub(super) fn publish(&mut self, root: usize, at: usize, publisher: u16) -> Result<(), SharedError> {
        self.ensure_current_format()?;
        self.ensure_held(at, publisher)?;
        if self.shown(root) != 0 {
            return Err(SharedError::RootOccupied);
        }
        self.set_holder(at, NO_ONE, Place::root(root));
        self.set_control(PUBLISHED + root, pack(at));
        self.commit();
        if self.blocks.store.change_root(root, |root| root.compare_exchange(0, Offset::of_block(at).get())).is_err() {
            // A root that holds no block can be set without the lock, and this one just was.
            self.set_control(PUBLISHED + root, 0);
            self.set_holder(at, publisher, Place::NOWHERE);
            return Err(SharedError::RootOccupied);
        }
        Ok(())
    }

    pub(super) fn take(&mut self, root: usize, taker: u16) -> Result<Option<usize>, SharedError> {
        match self.published(root) {
            Some(at) => {
                self.replace_published(root, at, 0, taker);
                Ok(Some(at))
            }
            None if self.shown(root) == 0 => Ok(None),
            None => Err(SharedError::NotPublished),
        }
    }

    /// Makes a root show `new` if it shows `current`, and leaves a block that it held to no one. The error is what it shows.
    pub(super) fn exchange_root(&mut self, root: usize, current: u64, new: u64) -> Result<(), u64> {
        let shown = self.shown(root);
        match self.published(root) {
            Some(_) if current != shown => return Err(shown),
            Some(_) if new == shown => {}
            Some(at) => self.replace_published(root, at, new, NO_ONE),
            None => _ = self.blocks.store.change_root(root, |root| root.compare_exchange(current, new))?,
        }
        Ok(())
    }

    fn replace_published(&mut self, root: usize, at: usize, shown: u64, holder: u16) {
        self.blocks.store.change_root(root, |root| root.set(shown));
        self.set_control(PUBLISHED + root, 0);
        self.set_holder(at, holder, Place::NOWHERE);
    }
}
