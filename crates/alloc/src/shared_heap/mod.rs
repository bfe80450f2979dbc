//! A heap that processes share, and that survives the death of any of them.
//!
//! ```text
//! open        finding, making and joining a heap's file
//! mod         the operations, each one transaction under the lock
//! owners      which participant holds which blocks
//! journal     the block layer's store, which can undo a transaction
//! mutex       the robust lock          presence   who is alive, by file locks
//! root        a slot that publishes a block, without the lock
//! format      the bytes of the file
//! ```

mod format;
#[cfg(test)]
mod interruptions;
mod journal;
mod mutex;
mod open;
mod owners;
mod presence;
mod root;

use core::alloc::{GlobalAlloc, Layout};
use core::num::NonZero;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;
use std::fs::File;
use std::vec::Vec;

use format::{BLOCKS, Preamble};
use journal::{Journalled, Unwatched};
pub use open::{OpenError, SharedOptions};
pub use owners::Participant;
use owners::Transaction;

use crate::block::header::HEADER;
use crate::error::Corruption;
use crate::inspect::{Block, Heap, Usage};
use crate::region::Region;
use crate::sharing::adapter::{allocator_api, raw};

/// Where a block is, the same in every process. `Option<Offset>` is laid out as a `u64` with 0 for
/// `None`, so it can be stored in the heap as a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Offset(NonZero<u64>);

impl Offset {
    /// The offset with this number of bytes from the start of the file, unless that is 0.
    pub fn new(bytes: u64) -> Option<Self> {
        NonZero::new(bytes).map(Self)
    }

    /// The number of bytes from the start of the file.
    pub fn get(self) -> u64 {
        self.0.get()
    }

    fn of_block(at: usize) -> Self {
        Self(NonZero::<u64>::MIN.saturating_add((BLOCKS + at - 1) as u64))
    }

    fn block(self) -> usize {
        (self.get() as usize).wrapping_sub(BLOCKS)
    }
}

/// A TLSF heap in a file, which unrelated processes map at any address.
///
/// A process may die at any instruction. Its operation has then happened entirely or not at all, and
/// the others go on. Its blocks stay, until a survivor [reclaims](Self::reclaim) them. Each open
/// handle is a *participant*; a forked child that uses its parent's handle counts as the same one.
///
/// The processes must share one PID namespace, because the lock names its holder by thread id.
///
/// Not promised: a heap that outlasts a power loss or a crash of the system, or a participant that
/// writes outside its own blocks.
///
/// ```
/// use std::alloc::Layout;
///
/// let writer = heapquake_alloc::SharedHeap::anonymous(1 << 20)?;
/// let offset = writer.allocate(Layout::new::<u32>()).unwrap();
/// // SAFETY: the block is ours, and holds a `u32`.
/// unsafe { writer.pointer(offset).unwrap().cast().write(7u32) };
/// writer.set_root(0, Some(offset));
///
/// let reader = writer.reopen()?;
/// let found = reader.pointer(reader.root(0).unwrap()).unwrap();
/// // SAFETY: it was written above, and no one frees it.
/// assert_eq!(unsafe { found.cast::<u32>().read() }, 7);
/// # Ok::<(), heapquake_alloc::OpenError>(())
/// ```
#[derive(Debug)]
pub struct SharedHeap {
    /// All of `file`, at a multiple of its size rounded up to a power of two. So a block has the
    /// same alignment in every process.
    mapping: Region<'static>,
    file: File,
    participant: Participant,
}

impl SharedHeap {
    /// The number of root slots.
    pub const ROOTS: usize = format::ROOTS;

    fn preamble(&self) -> &Preamble {
        // SAFETY: the mapping is of a heap's file.
        unsafe { Preamble::of(&self.mapping) }
    }

    #[inline]
    fn transaction<R>(&self, work: impl FnOnce(&mut Transaction<Unwatched>) -> R) -> R {
        transaction(&self.mapping, work)
    }

    /// Allocates a block, which this participant then holds.
    #[inline]
    pub fn allocate(&self, layout: Layout) -> Option<Offset> {
        self.transaction(|heap| heap.allocate(layout, self.participant.slot)).map(Offset::of_block)
    }

    /// Frees a block, whoever holds it.
    ///
    /// # Safety
    /// `block` is live, and no process uses it again.
    #[inline]
    pub unsafe fn free(&self, block: Offset) {
        // The header arrives while the lock is being taken.
        self.mapping.prefetch((block.get() as usize).wrapping_sub(HEADER));
        self.transaction(|heap| heap.free(block.block()));
    }

    /// Resizes a block to `layout`, moving it if need be. It keeps its contents and its holder. If
    /// this returns `None`, the block is as it was.
    ///
    /// # Safety
    /// `block` is live and aligned for `layout`, and no process uses it during or after a success.
    pub unsafe fn reallocate(&self, block: Offset, layout: Layout) -> Option<Offset> {
        self.transaction(|heap| heap.reallocate(block.block(), layout)).map(Offset::of_block)
    }

    /// Where `offset` is in this process, if it is in the heap.
    #[inline]
    pub fn pointer(&self, offset: Offset) -> Option<NonNull<u8>> {
        (BLOCKS as u64..self.mapping.len() as u64)
            .contains(&offset.get())
            .then(|| self.mapping.pointer(offset.get() as usize))
    }

    /// The offset of `pointer`, if it is in the heap.
    #[inline]
    pub fn offset(&self, pointer: NonNull<u8>) -> Option<Offset> {
        Offset::new(self.mapping.offset_of(pointer) as u64).filter(|&offset| self.pointer(offset).is_some())
    }

    /// What root `slot` holds. What was written before it was set can be read.
    ///
    /// # Panics
    /// If `slot` is not below [`ROOTS`](Self::ROOTS), as for the other root methods.
    pub fn root(&self, slot: usize) -> Option<Offset> {
        Offset::new(self.preamble().roots[slot].get())
    }

    /// Publishes an offset in root `slot`.
    pub fn set_root(&self, slot: usize, offset: Option<Offset>) {
        self.preamble().roots[slot].set(offset.map_or(0, Offset::get));
    }

    /// Sets root `slot` to `new` if it holds `current`. Otherwise the error is what it holds.
    pub fn compare_exchange_root(
        &self,
        slot: usize,
        current: Option<Offset>,
        new: Option<Offset>,
    ) -> Result<(), Option<Offset>> {
        let [current, new] = [current, new].map(|offset| offset.map_or(0, Offset::get));
        self.preamble().roots[slot].compare_exchange(current, new).map(drop).map_err(Offset::new)
    }

    /// This handle, as the others know it.
    pub fn participant(&self) -> Participant {
        self.participant
    }

    /// Those that ended without dropping their handle, and still hold blocks. A process that is
    /// only stopped is not among them.
    pub fn dead_participants(&self) -> Vec<Participant> {
        // Nothing is allocated under the lock, since this heap may be the global allocator.
        let mut holders = Vec::with_capacity(format::SLOTS);
        self.transaction(|heap| holders.extend(heap.unclosed_holders()));
        holders.retain(|&holder| self.is_gone(holder));
        // One that is gone may have closed since the first look.
        self.transaction(|heap| holders.retain(|&holder| heap.is_unclosed(holder)));
        holders
    }

    fn is_gone(&self, participant: Participant) -> bool {
        participant != self.participant && !presence::is_taken(&self.file, participant.slot..=participant.slot)
    }

    /// The blocks that `participant` holds.
    pub fn blocks_of(&self, participant: Participant) -> Vec<Offset> {
        let mut blocks = Vec::new();
        loop {
            let count = self.transaction(|heap| {
                blocks.clear();
                let room = blocks.capacity();
                blocks.extend(heap.blocks_of(participant).take(room).map(Offset::of_block));
                heap.count_of(participant)
            });
            if count <= blocks.capacity() {
                return blocks;
            }
            blocks = Vec::with_capacity(count + count / 8 + 8);
        }
    }

    /// Makes this participant the holder of `block`, so that reclaiming the last one spares it.
    ///
    /// # Safety
    /// `block` is live.
    pub unsafe fn adopt(&self, block: Offset) {
        self.transaction(|heap| heap.hand_over(block.block(), self.participant.slot));
    }

    /// Leaves `block` with no holder, so that it is never reclaimed.
    ///
    /// # Safety
    /// `block` is live.
    pub unsafe fn disown(&self, block: Offset) {
        self.transaction(|heap| heap.hand_over(block.block(), owners::NO_ONE));
    }

    /// Frees every block that `participant` holds, and returns how many. It frees none while that
    /// participant is alive.
    ///
    /// # Safety
    /// No process uses those blocks again, through a root or otherwise.
    pub unsafe fn reclaim(&self, participant: Participant) -> usize {
        if self.is_gone(participant) {
            self.transaction(|heap| heap.for_each_block_of(participant, Transaction::free))
        } else {
            0
        }
    }

    /// How often the heap has been recovered from a process that died holding its lock.
    pub fn recoveries(&self) -> u64 {
        self.preamble().recoveries.load(Relaxed)
    }
}

/// Runs `work` under the lock, and commits it. `mapping` is all of a heap's file.
#[inline]
fn transaction<R>(mapping: &Region, work: impl FnOnce(&mut Transaction<Unwatched>) -> R) -> R {
    // SAFETY: the mapping is a heap's, and the store is used only while the lock is held.
    unsafe {
        let preamble = Preamble::of(mapping);
        let _held = preamble.mutex.lock(|| {
            Journalled::new(mapping, Unwatched).roll_back();
            preamble.recoveries.fetch_add(1, Relaxed);
        });
        let mut heap = Transaction::new(Journalled::new(mapping, Unwatched));
        let outcome = work(&mut heap);
        heap.commit();
        outcome
    }
}

impl Drop for SharedHeap {
    fn drop(&mut self) {
        // A forked child's copy of the handle does not speak for its parent.
        if self.participant.pid() == std::process::id() {
            self.transaction(|heap| heap.close(self.participant));
        }
    }
}

// SAFETY: the block layer hands out disjoint, aligned parts of the mapping, under the lock.
unsafe impl GlobalAlloc for SharedHeap {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        raw(self.allocate(layout).and_then(|block| self.pointer(block)))
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.mapping
            .prefetch(block.addr().wrapping_sub(self.mapping.span().start).wrapping_add(layout.size() + HEADER));
        // SAFETY: the caller passes a live block.
        unsafe { self.offset(NonNull::new_unchecked(block)).into_iter().for_each(|block| self.free(block)) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller passes a live block with its layout, and a size that makes a valid one.
        unsafe {
            let layout = Layout::from_size_align_unchecked(new_size, layout.align());
            raw(self
                .offset(NonNull::new_unchecked(block))
                .and_then(|block| self.pointer(self.reallocate(block, layout)?)))
        }
    }
}

allocator_api!([] SharedHeap);

impl Heap for SharedHeap {
    fn span(&self) -> Range<usize> {
        self.mapping.span()
    }

    fn walk(&self, visit: &mut dyn FnMut(Block)) {
        self.transaction(|heap| heap.blocks.walk(&mut |block| visit(Block { offset: BLOCKS + block.offset, ..block })));
    }

    fn verify(&self) -> Result<(), Corruption> {
        self.transaction(|heap| heap.verify())
    }

    fn usage(&self) -> Usage {
        self.transaction(|heap| heap.blocks.usage())
    }
}

#[cfg(test)]
mod models {
    #[test]
    fn a_transaction_excludes() {
        let heap = super::SharedHeap::anonymous(1 << 20).unwrap();
        crate::model::exclusion::assert_excludes(|work| heap.transaction(|_| work()));
    }
}
