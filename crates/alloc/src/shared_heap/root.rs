//! A slot in which one process publishes a block for the others, without the lock.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};

use crate::sharing::word::Word;

/// An offset, or 0. Whoever learns an offset from it may read what was written before that was set.
#[repr(transparent)]
pub(super) struct Root<W>(W);

impl<W: Word<u64>> Root<W> {
    pub(super) fn get(&self) -> u64 {
        self.0.load(Acquire)
    }

    pub(super) fn set(&self, offset: u64) {
        self.0.store(offset, Release);
    }

    /// A success publishes `new` and takes over `current`. A failure returns what the root holds.
    pub(super) fn compare_exchange(&self, current: u64, new: u64) -> Result<u64, u64> {
        self.0.compare_exchange(current, new, AcqRel, Acquire)
    }
}

#[cfg(test)]
mod models {
    use std::sync::Arc;

    use super::*;
    use crate::model::memory::Watched;
    use crate::model::{spawn, twins};

    /// A root, and a block for each of the offsets 1 and 2.
    struct World<W> {
        root: Root<W>,
        blocks: [Watched; 2],
    }

    impl<W: Word<u64>> World<W> {
        fn new() -> Arc<Self> {
            Arc::new(Self { root: Root(W::new(0)), blocks: [Watched::new(), Watched::new()] })
        }

        fn block(&self, offset: u64) -> &Watched {
            &self.blocks[offset as usize - 1]
        }
    }

    fn a_reader_finds_the_block_written<W: Word<u64> + 'static>() {
        let world = World::<W>::new();
        let reader = spawn({
            let world = world.clone();
            move || {
                if world.root.get() == 1 {
                    assert_eq!(world.block(1).read(), 1);
                }
            }
        });
        world.block(1).touch();
        world.root.set(1);
        reader.join().unwrap();
    }
    twins!(a_reader_finds_the_block_written);

    fn one_of_two_publishers_wins_and_the_other_reads_its_block<W: Word<u64> + 'static>() {
        let world = World::<W>::new();
        let publishers = [1, 2].map(|offset| {
            let world = world.clone();
            spawn(move || {
                world.block(offset).touch();
                if let Err(winner) = world.root.compare_exchange(0, offset) {
                    world.block(winner).touch();
                }
            })
        });
        for publisher in publishers {
            publisher.join().unwrap();
        }
        assert_eq!(world.block(world.root.get()).read(), 2);
    }
    twins!(one_of_two_publishers_wins_and_the_other_reads_its_block);

    fn an_exchange_takes_over_the_block_that_it_replaces<W: Word<u64> + 'static>() {
        let world = World::<W>::new();
        let taker = spawn({
            let world = world.clone();
            move || {
                if world.root.compare_exchange(1, 0).is_ok() {
                    assert_eq!(world.block(1).touch(), 2);
                }
            }
        });
        world.block(1).touch();
        world.root.set(1);
        taker.join().unwrap();
    }
    twins!(an_exchange_takes_over_the_block_that_it_replaces);
}
