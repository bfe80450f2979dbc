//! loom models of an inbox and an outbox, on blocks that belong to no heap.

use std::boxed::Box;
use std::vec::Vec;

use crate::Region;
use crate::model::memory::note_write;
use crate::model::{spawn, twins};
use crate::sharing::word::Word;
use crate::thread_cached::remote::{Inbox, Outbox};
use crate::thread_cached::segment::pointer;
use crate::watched::Cell;

/// A block of this size carries one passenger.
const SIZE: usize = 16;

fn use_every_word(block: usize) {
    for word in (block..block + SIZE).step_by(size_of::<usize>()) {
        note_write(word);
    }
}

fn a_batch_and_a_single_block_race_the_drain<W: Word + 'static>() {
    let region = Region::anonymous(4 * SIZE).unwrap();
    let start = region.start().as_ptr().expose_provenance();
    let blocks: [usize; 4] = core::array::from_fn(|number| start + number * SIZE);
    let inbox: &Inbox<W> = Box::leak(Box::new(Inbox::new()));
    // Three blocks make two carriers and a passenger.
    let batch_sender = spawn(move || {
        // SAFETY: all zeroes is an empty outbox.
        let outbox: Outbox<W> = unsafe { core::mem::zeroed() };
        for &block in &blocks[..3] {
            use_every_word(block);
            // SAFETY: the block is this thread's to free.
            unsafe { outbox.add(inbox, pointer(block), SIZE) };
        }
        assert!(outbox.send());
    });
    let single_sender = spawn(move || {
        use_every_word(blocks[3]);
        // SAFETY: the block is this thread's to free.
        unsafe { inbox.post_one(pointer(blocks[3])) };
    });
    let backlog = Cell::new(0);
    let mut received = Vec::new();
    let mut drain = || {
        // SAFETY: only this thread drains the inbox, always with this backlog.
        unsafe {
            inbox.drain(&backlog, 2 * blocks.len(), |block| {
                use_every_word(block.addr().get());
                received.push(block.addr().get());
                1
            })
        }
    };
    // Without the yield, loom never tries a whole post before the owner's look at the inbox.
    loom::thread::yield_now();
    drain();
    batch_sender.join().unwrap();
    single_sender.join().unwrap();
    drain();
    received.sort_unstable();
    assert_eq!(received, blocks);
}
twins!(a_batch_and_a_single_block_race_the_drain);
