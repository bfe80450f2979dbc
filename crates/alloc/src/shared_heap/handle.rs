//! An open heap: allocating and freeing.

use core::alloc::{GlobalAlloc, Layout};
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::Relaxed;
use std::fs::File;

use super::errors::SharedError;
use super::event_count::Spinner;
use super::format::{self, BLOCKS, Preamble};
use super::journal::Unwatched;
use super::offset::Offset;
use super::participants::Participant;
use super::transaction::{Resized, Transaction, transaction};
use crate::block::header::HEADER;
use crate::block::tlsf::Bins;
use crate::error::Corruption;
use crate::inspect::{Block, Heap, Usage};
use crate::region::Region;
use crate::sharing::adapter::{allocator_api, raw};

/// How many of the largest free blocks `usage` compares, which bounds its time under the lock.
const LARGEST_COMPARED: usize = 1024;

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
/// let sender = heapquake_alloc::SharedHeap::anonymous(1 << 20)?;
/// let block = sender.allocate(Layout::new::<u32>()).unwrap();
/// // SAFETY: the block is ours, and holds a `u32`.
/// unsafe {
///     sender.pointer(block).unwrap().cast().write(7u32);
///     sender.send(sender.queue("numbers")?, block)?;
/// }
///
/// let receiver = sender.reopen()?;
/// let block = receiver.receive(receiver.queue("numbers")?)?.block;
/// // SAFETY: it was written above, and is now the receiver's.
/// unsafe {
///     assert_eq!(receiver.pointer(block).unwrap().cast::<u32>().read(), 7);
///     receiver.free(block);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct SharedHeap {
    /// All of `file`, at a multiple of its size rounded up to a power of two. So a block has the
    /// same alignment in every process.
    pub(super) mapping: Region<'static>,
    pub(super) file: File,
    pub(super) participant: Participant,
    pub(super) spinner: Spinner,
}

impl SharedHeap {
    /// The number of root slots.
    pub const ROOTS: usize = format::ROOTS;

    pub(super) fn preamble(&self) -> &Preamble {
        // SAFETY: the mapping is of a heap's file.
        unsafe { Preamble::of(&self.mapping) }
    }

    #[inline]
    pub(super) fn transaction<R>(&self, work: impl FnOnce(&mut Transaction<Unwatched>) -> R) -> R {
        transaction(&self.mapping, work)
    }

    /// Allocates a block, which this participant then holds.
    #[inline]
    pub fn allocate(&self, layout: Layout) -> Option<Offset> {
        self.transaction(|heap| heap.allocate(layout, self.participant.slot)).map(Offset::of_block)
    }

    /// Like [`try_free`](Self::try_free), and silent about a mistake.
    ///
    /// # Safety
    /// `block` is live, and no process uses it again.
    #[inline]
    pub unsafe fn free(&self, block: Offset) {
        // SAFETY: the caller's promise.
        _ = unsafe { self.try_free(block) };
    }

    /// Frees a block, whichever participant holds it.
    ///
    /// This and every other call that takes a block refuse a mistake that the block's header shows: a
    /// block that was freed and not allocated again, one that waits in a queue or a root, and nearly
    /// any offset that is no block's.
    ///
    /// # Safety
    /// `block` is live or such a mistake, and no process uses it again.
    #[inline]
    pub unsafe fn try_free(&self, block: Offset) -> Result<(), SharedError> {
        // The header arrives while the lock is being taken.
        self.mapping.prefetch((block.get() as usize).wrapping_sub(HEADER));
        self.transaction(|heap| heap.try_free(block.block()))
    }

    /// Like [`try_reallocate`](Self::try_reallocate), with no reason for a failure.
    ///
    /// # Safety
    /// `block` is live and aligned for `layout`, and no process uses it during or after a success.
    pub unsafe fn reallocate(&self, block: Offset, layout: Layout) -> Option<Offset> {
        // SAFETY: the caller's promise.
        unsafe { self.try_reallocate(block, layout) }.ok()
    }

    /// Resizes a block to `layout`, moving it if need be. The block keeps its contents and its holder. If this
    /// fails, the block is as it was.
    ///
    /// # Safety
    /// `block` is live and aligned for `layout`, or a mistake that [is refused](Self::try_free). No
    /// process uses it during or after a success.
    pub unsafe fn try_reallocate(&self, block: Offset, layout: Layout) -> Result<Offset, SharedError> {
        let at = block.block();
        match self.transaction(|heap| heap.reallocate(at, layout, self.participant.slot))? {
            Resized::Done(at) => Ok(Offset::of_block(at)),
            Resized::ToCopy { to, len } => {
                // SAFETY: the caller has the one block and we have the other, and each holds `len` bytes.
                unsafe { self.mapping.pointer(BLOCKS + to).copy_from(self.mapping.pointer(BLOCKS + at), len) };
                self.transaction(|heap| heap.finish_move(at, to)).map(Offset::of_block)
            }
        }
    }

    /// The size that `block` was allocated or last resized with. For a block from format 1 it is all that fits.
    ///
    /// # Safety
    /// `block` is live, or a mistake that [is refused](Self::try_free).
    pub unsafe fn len_of(&self, block: Offset) -> Result<usize, SharedError> {
        let at = block.block();
        self.transaction(|heap| heap.live(at).map(|_| heap.len_of(at)).ok_or(SharedError::NotABlock))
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

    /// How often the heap has been recovered from a process that died holding its lock.
    pub fn recoveries(&self) -> u64 {
        self.preamble().recoveries.load(Relaxed)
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
        if let Some(block) = NonNull::new(block).and_then(|block| self.offset(block)) {
            // SAFETY: the caller passes a live block.
            unsafe { self.free(block) }
        }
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

/// `walk` and `verify` look at one state of the whole heap, so they alone keep its lock for as long as they take.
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
        self.transaction(|heap| heap.blocks.usage_with(Bins::largest_among(&heap.blocks.store, LARGEST_COMPARED)))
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
