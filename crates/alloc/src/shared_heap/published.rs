//! Roots that hold a block.
//!
//! A journalled word says which block a root holds. What the root shows is read without the lock, so
//! it must never show a block that an undo could take away: it is set after a publication commits,
//! and cleared before a taking starts. Recovery makes each root show what it holds.

use super::errors::SharedError;
use super::format::{PUBLISHED, ROOTS};
use super::journal::Witness;
use super::offset::Offset;
use super::tag::{NO_ONE, Place};
use super::transaction::Transaction;
use crate::block::header::{NONE, pack, unpack};

impl<W: Witness> Transaction<'_, W> {
    /// The block that `root` holds.
    pub(super) fn published(&self, root: usize) -> Option<usize> {
        Some(unpack(self.control(PUBLISHED + root))).filter(|&at| at != NONE)
    }

    /// The offset that readers of `root` see, or 0.
    pub(super) fn shown(&self, root: usize) -> u64 {
        self.blocks.store.preamble().roots[root].get()
    }

    /// Makes each root that holds a block show it, as recovery must.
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
        let origin = self.tag(at).place;
        self.set_holder(at, NO_ONE, Place::root(root));
        self.set_control(PUBLISHED + root, pack(at));
        self.commit();
        if self.blocks.store.change_root(root, |root| root.compare_exchange(0, Offset::of_block(at).get())).is_err() {
            // A root that holds no block can be set without the lock, and this one just was.
            self.set_control(PUBLISHED + root, 0);
            // The record of a removed queue is gone by now, if this block was the last to name it.
            let has_record = origin.as_queue().is_some_and(|number| self.record(number).is_some());
            self.set_holder(at, publisher, if has_record { origin } else { Place::NOWHERE });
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

    /// Takes the block `at` out of `root`, which then shows `shown`, and gives the block to `holder`.
    fn replace_published(&mut self, root: usize, at: usize, shown: u64, holder: u16) {
        self.blocks.store.change_root(root, |root| root.set(shown));
        self.set_control(PUBLISHED + root, 0);
        self.set_holder(at, holder, Place::NOWHERE);
    }
}

#[cfg(test)]
mod tests {
    use core::alloc::Layout;

    use super::super::format::Preamble;
    use super::super::journal::Journalled;
    use super::*;
    use crate::{Heap, Queue, Region, SharedHeap};

    const ROOT: usize = 5;
    const RIVALS_OFFSET: u64 = 77;

    /// Sets the root without the lock once `publish` starts to write, by when that has found the root empty.
    struct Rival;

    impl Witness for Rival {
        fn wrote(&mut self, file: &Region) {
            // SAFETY: the region is all of a heap's file.
            unsafe { Preamble::of(file) }.roots[ROOT].set(RIVALS_OFFSET);
        }
    }

    fn received_block(heap: &SharedHeap, queue: Queue) -> Offset {
        let block = heap.allocate(Layout::new::<u64>()).unwrap();
        // SAFETY: the block is live.
        unsafe { heap.send(queue, block) }.unwrap();
        heap.receive(queue).unwrap().block
    }

    fn publish_and_lose(heap: &SharedHeap, block: Offset) {
        // SAFETY: no other thread or process uses the heap, which is as good as the lock.
        let mut transaction = Transaction::new(unsafe { Journalled::new(&heap.mapping, Rival) });
        assert_eq!(transaction.publish(ROOT, block.block(), heap.participant.slot), Err(SharedError::RootOccupied));
        transaction.commit();
        assert_eq!(heap.root(ROOT), Offset::new(RIVALS_OFFSET));
        assert_eq!(heap.blocks_of(heap.participant()), [block]);
        assert_eq!(heap.verify(), Ok(()));
    }

    #[test]
    fn a_block_that_loses_the_race_for_a_root_can_still_be_requeued() {
        let heap = SharedHeap::anonymous(1 << 20).unwrap();
        let queue = heap.queue("jobs").unwrap();
        let block = received_block(&heap, queue);
        publish_and_lose(&heap, block);
        assert_eq!(heap.transaction(|heap| heap.requeue(block.block())), Ok(true));
        assert_eq!(heap.receive(queue).unwrap().block, block);
    }

    #[test]
    fn the_last_block_of_a_removed_queue_survives_losing_the_race_for_a_root() {
        let heap = SharedHeap::anonymous(1 << 20).unwrap();
        let queue = heap.queue("jobs").unwrap();
        let block = received_block(&heap, queue);
        heap.remove_queue(queue).unwrap();
        publish_and_lose(&heap, block);
        // SAFETY: the block is live, and is not used again.
        assert_eq!(unsafe { heap.try_free(block) }, Ok(()));
        assert_eq!(heap.usage().blocks, 0);
    }
}
