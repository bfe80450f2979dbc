//! Blocks on their way back to the heap that owns them.
//!
//! A sender gathers them, and posts a whole batch with one atomic operation. Some of the blocks
//! carry the addresses of the others, so the rest are never touched, and the owner takes a cache
//! miss for each carrier and not for each block.
//!
//! ```text
//! inbox → | next carrier + count | passenger | passenger | … |  →  | next + count | … |
//! ```
//!
//! A sender never touches a page. So it cannot race with a page's filling up or its release: a page
//! counts a block as taken until the owner has it back.

use core::ptr::NonNull;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;

use super::misuse;
use super::segment::pointer;
use crate::sharing::word::Word;
use crate::watched::{self, Cell};

/// Blocks are aligned to 16, which leaves four bits of a link for the count.
const COUNT: usize = 15;
/// A batch goes when it weighs this much. A block weighs its size, but at least `LIGHTEST`.
const BATCH_WEIGHT: usize = 64 << 10;
const LIGHTEST: usize = 512;

/// A stack of carriers. It is only ever taken whole, so it has no ABA problem.
pub(super) struct Inbox<W>(CachePadded<W>);

fn word(carrier: usize, index: usize) -> *mut usize {
    pointer(carrier).cast::<usize>().as_ptr().wrapping_add(index)
}

impl<W: Word> Inbox<W> {
    pub(super) fn new() -> Self {
        Self(W::new(0).into())
    }

    /// # Safety
    /// The chain from `newest` to `oldest` is the caller's, and its blocks are this inbox's heap's.
    unsafe fn post(&self, newest: usize, oldest: usize) {
        let link = word(oldest, 0);
        let mut head = self.0.load(Relaxed);
        loop {
            // SAFETY: the carrier is the caller's until the exchange.
            unsafe { watched::write(link, head | (watched::read(link) & COUNT)) };
            match self.0.compare_exchange(head, newest, Release, Relaxed) {
                Ok(_) => return,
                Err(current) => head = current,
            }
        }
    }

    /// # Safety
    /// `block` is freed by this, and is this inbox's heap's.
    pub(super) unsafe fn post_one(&self, block: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe {
            watched::write(word(block.addr().get(), 0), 0);
            self.post(block.addr().get(), block.addr().get());
        }
    }

    /// Passes about `limit` blocks to `receive`, and returns whether it stopped at the limit.
    /// `receive` says for how many each counts.
    ///
    /// # Safety
    /// The caller holds the inbox's heap, and `backlog` is where that keeps what it has not yet read.
    #[inline]
    pub(super) unsafe fn drain(
        &self,
        backlog: &Cell<usize>,
        limit: usize,
        mut receive: impl FnMut(NonNull<u8>) -> usize,
    ) -> bool {
        let mut received = 0;
        while received < limit {
            if backlog.get() == 0 && self.0.load(Relaxed) != 0 {
                backlog.set(self.0.swap(0, Acquire));
            }
            let carrier = backlog.get();
            if carrier == 0 {
                return false;
            }
            // SAFETY: the swap acquired the whole chain, and a carrier is received after it is read.
            unsafe {
                let link = watched::read(word(carrier, 0));
                backlog.set(link & !COUNT);
                for index in 1..=link & COUNT {
                    received += receive(pointer(watched::read(word(carrier, index))));
                }
                received += receive(pointer(carrier));
            }
        }
        true
    }
}

/// The batch that is being gathered for one heap. All zeroes is an empty one.
pub(super) struct Outbox<W: 'static> {
    to: Cell<Option<&'static Inbox<W>>>,
    newest: Cell<usize>,
    oldest: Cell<usize>,
    /// The block that was added last, until the batch goes.
    last_added: Cell<usize>,
    /// The newest carrier's first word, and the passengers that it still has room for.
    link: Cell<usize>,
    room: Cell<usize>,
    weight: Cell<usize>,
}

impl<W: Word> Outbox<W> {
    /// Returns whether that made the batch go.
    ///
    /// # Safety
    /// `block`, of `size` bytes, is freed by this, and is of the heap that has the inbox `to`.
    #[inline]
    pub(super) unsafe fn add(&self, to: &'static Inbox<W>, block: NonNull<u8>, size: usize) -> bool {
        let address = block.addr().get();
        if !self.to.get().is_some_and(|current| core::ptr::eq(current, to)) {
            self.send();
            self.to.set(Some(to));
            self.oldest.set(address);
        }
        if self.last_added.replace(address) == address {
            misuse::double_free();
        }
        // SAFETY: the blocks are ours, and `room` keeps the writes inside the carrier.
        unsafe {
            if self.room.get() > 0 {
                self.room.update(|room| room - 1);
                self.link.update(|link| link + 1);
                watched::write(word(self.newest.get(), self.link.get() & COUNT), address);
            } else {
                self.link.set(self.newest.replace(address));
                self.room.set((size / size_of::<usize>() - 1).min(COUNT));
            }
            watched::write(word(self.newest.get(), 0), self.link.get());
        }
        self.weight.update(|weight| weight + size.max(LIGHTEST));
        self.weight.get() >= BATCH_WEIGHT && self.send()
    }

    /// Returns whether there was anything to send.
    pub(super) fn send(&self) -> bool {
        self.room.set(0);
        self.weight.set(0);
        self.last_added.set(0);
        let Some(inbox) = self.to.take() else { return false };
        // SAFETY: the chain is made of what `add` was given for this inbox.
        unsafe { inbox.post(self.newest.take(), self.oldest.get()) };
        true
    }
}
