//! The free list on real pointers, as C programs see it.
//!
//! ```text
//! region   | head | cell ....... | size | payload ... | cell ............. |
//!             '---^ next ---------------------------^ prev points back
//! ```

use core::ptr::{NonNull, null_mut, with_exposed_provenance_mut};
use core::sync::atomic::AtomicUsize;

use super::lock::with_head;
use crate::error::SetupError;

/// The header of a free cell: C's `myHeap_t`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Cell {
    /// The bytes after the header.
    pub(super) size: i32,
    pub(super) next: *mut Cell,
    pub(super) prev: *mut Cell,
}

/// The head pointer at the region's start, and the size field in front of a used block.
pub(super) const WORD: usize = 8;
pub(super) const HEADER: usize = 24;
const _: () = assert!(size_of::<Cell>() <= HEADER);

/// A handle on a [`FreeList`](super::FreeList) that is only an address: all the state, the lock
/// included, is in the region. Processes that map it at one address share the heap.
///
/// A process that dies while it holds the lock stops all the others.
#[derive(Clone, Copy, Debug)]
pub struct RawFreeList(NonNull<u8>);

// SAFETY: every use of the region takes the lock in it.
unsafe impl Send for RawFreeList {}
// SAFETY: as for `Send`.
unsafe impl Sync for RawFreeList {}

/// The list, while its lock is held. Cells are in address order, and lie in the region.
struct List<'h> {
    head: &'h mut usize,
}

impl RawFreeList {
    /// Makes the `len` bytes at `start` one free cell, whatever they held.
    ///
    /// # Safety
    /// As for [`attach`](Self::attach); and no one else uses the bytes during this call.
    pub unsafe fn init(start: NonNull<u8>, len: usize) -> Result<Self, SetupError> {
        if !start.addr().get().is_multiple_of(WORD) {
            return Err(SetupError::BadOption("the region must be aligned to 8 bytes"));
        }
        let size = len.checked_sub(WORD + HEADER).ok_or(SetupError::TooSmall)?;
        let size = i32::try_from(size).map_err(|_| SetupError::TooLarge(i32::MAX as u64 + (WORD + HEADER) as u64))?;
        // SAFETY: the caller's promise; the head and a header fit, and are aligned.
        unsafe {
            let cell = start.add(WORD).cast::<Cell>();
            cell.write(Cell { size, next: null_mut(), prev: null_mut() });
            start.cast::<usize>().write(cell.as_ptr().expose_provenance());
        }
        Ok(Self(start))
    }

    /// A handle on the heap that some process made at `start`.
    ///
    /// # Safety
    /// For as long as a copy of the handle is used, the region stays mapped, and nothing but these
    /// handles changes it outside the payloads of its blocks.
    pub unsafe fn attach(start: NonNull<u8>) -> Self {
        Self(start)
    }

    /// Runs `work` on the address of the first cell, with the lock held.
    pub(super) fn locked<R>(self, work: impl FnOnce(&mut usize) -> R) -> R {
        // SAFETY: the region starts with an aligned word, which is only ever used atomically.
        with_head(unsafe { AtomicUsize::from_ptr(self.0.cast().as_ptr()) }, work)
    }

    /// Cuts a block from the front of the first cell that holds it.
    pub fn malloc(self, size: usize) -> Option<NonNull<u8>> {
        let wanted = size.checked_next_multiple_of(WORD)?.checked_add(WORD)?.max(HEADER);
        // SAFETY: the list is locked, and the block and the rest both lie in the cell.
        self.locked(|head| unsafe {
            let mut list = List { head };
            let cell = list.cells().find(|&cell| extent(cell) >= wanted)?;
            let (Cell { next, prev, .. }, rest) = (*cell, extent(cell) - wanted);
            let taken = if rest >= HEADER {
                list.insert(cell.byte_add(wanted), rest, prev, next);
                wanted
            } else {
                list.link(prev, next);
                wanted + rest
            };
            cell.cast::<u64>().write(taken as u64);
            NonNull::new(cell.byte_add(WORD).cast())
        })
    }

    /// Links a block in at its place in the list. It is not merged with its neighbours.
    ///
    /// # Safety
    /// `payload` came from [`malloc`](Self::malloc) on this heap, and is not yet freed.
    pub unsafe fn free(self, payload: NonNull<u8>) {
        // SAFETY: the list is locked, and by the caller's promise a size field precedes the payload.
        self.locked(|head| unsafe {
            let mut list = List { head };
            let block = payload.sub(WORD).cast::<Cell>().as_ptr();
            let prev = list.cells().take_while(|&cell| cell < block).last().unwrap_or(null_mut());
            let next = if prev.is_null() { list.first() } else { (*prev).next };
            list.insert(block, block.cast::<u64>().read() as usize, prev, next);
        });
    }

    /// Joins the cells that touch.
    pub fn merge(self) {
        // SAFETY: the list is locked.
        self.locked(|head| unsafe {
            let mut list = List { head };
            let mut cell = list.first();
            while !cell.is_null() {
                let next = (*cell).next;
                if cell.byte_add(extent(cell)) == next {
                    (*cell).size += extent(next) as i32;
                    list.link(cell, (*next).next);
                } else {
                    cell = next;
                }
            }
        });
    }
}

/// # Safety
/// `cell` is in a locked list.
unsafe fn extent(cell: *mut Cell) -> usize {
    // SAFETY: the caller's promise.
    HEADER + unsafe { (*cell).size } as usize
}

impl List<'_> {
    fn first(&self) -> *mut Cell {
        with_exposed_provenance_mut(*self.head)
    }

    fn cells(&self) -> impl Iterator<Item = *mut Cell> {
        // SAFETY: the invariant of `List`.
        let next = |cell: &NonNull<Cell>| NonNull::new(unsafe { cell.as_ref() }.next);
        core::iter::successors(NonNull::new(self.first()), next).map(NonNull::as_ptr)
    }

    /// # Safety
    /// Each is null, for an end of the list, or a cell.
    unsafe fn link(&mut self, prev: *mut Cell, next: *mut Cell) {
        // SAFETY: the caller's promise.
        unsafe {
            match prev.as_mut() {
                Some(prev) => prev.next = next,
                None => *self.head = next.expose_provenance(),
            }
            if let Some(next) = next.as_mut() {
                next.prev = prev;
            }
        }
    }

    /// # Safety
    /// As for `link`; and `extent` unused bytes at `cell` lie between the two.
    unsafe fn insert(&mut self, cell: *mut Cell, extent: usize, prev: *mut Cell, next: *mut Cell) {
        // SAFETY: the caller's promise.
        unsafe {
            cell.write(Cell { size: (extent - HEADER) as i32, next, prev });
            self.link(prev, cell);
            self.link(cell, next);
        }
    }
}

#[cfg(test)]
mod models {
    use super::*;
    use crate::Region;
    use crate::model::exclusion::assert_excludes;

    #[test]
    fn the_lock_in_the_region_excludes() {
        let region = Region::anonymous(4096).unwrap();
        // SAFETY: the region is ours alone, and outlasts the handle.
        let list = unsafe { RawFreeList::init(region.start(), region.len()) }.unwrap();
        assert_excludes(|work| list.locked(|_| work()));
    }
}
