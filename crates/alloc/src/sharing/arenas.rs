//! A region divided among threads.

use core::alloc::{GlobalAlloc, Layout};
use core::cell::Cell;
use core::ops::Range;
use core::ptr::{NonNull, null_mut};
use core::sync::atomic::{AtomicUsize, Ordering};

use super::adapter::{allocator_api, raw};
use super::arena::{Arena, with_room};
use crate::error::{Corruption, SetupError, abort_corrupt};
use crate::inspect::{Block, Heap, Usage};
use crate::region::Region;
use crate::strategy::Strategy;

const MAX_ARENAS: usize = 8;
const MIN_ARENA: usize = 64 << 10;

/// Divides a region into as many as eight heaps, and gives threads one each in turn.
///
/// A thread frees into another's arena without a lock, and borrows from the others when its own is
/// full. No block can be larger than an arena.
///
/// ```
/// use heapquake_alloc::{Arenas, Heap, Region, Tlsf};
///
/// let heap = Arenas::new(Region::anonymous(64 << 20)?, Tlsf::new)?;
/// let boxed = allocator_api2::boxed::Box::new_in(7, &heap);
/// std::thread::scope(|scope| drop(scope.spawn(move || drop(boxed))));
/// assert_eq!(heap.usage().blocks, 0);
/// # Ok::<(), heapquake_alloc::SetupError>(())
/// ```
pub struct Arenas<S> {
    /// Arena `i` starts `i << shift` bytes into `span`. The last takes what is left.
    arenas: [Option<Arena<S, AtomicUsize>>; MAX_ARENAS],
    /// The arena for each thread number.
    homes: [u8; MAX_ARENAS],
    count: usize,
    shift: u32,
    span: Range<usize>,
}

/// Numbers threads in the order of their first request.
#[inline]
fn thread_number() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    std::thread_local!(static NUMBER: Cell<usize> = const { Cell::new(usize::MAX) });
    if NUMBER.get() == usize::MAX {
        NUMBER.set(NEXT.fetch_add(1, Ordering::Relaxed) % MAX_ARENAS);
    }
    NUMBER.get() % MAX_ARENAS
}

impl<S: Strategy> Arenas<S> {
    /// Calls `build` to make a strategy of each part of `region`, of 64 KiB or more.
    pub fn new<'a>(
        mut region: Region<'a>,
        mut build: impl FnMut(Region<'a>) -> Result<S, SetupError>,
    ) -> Result<Self, SetupError> {
        let span = region.span();
        let shift = span.len().div_ceil(MAX_ARENAS).max(MIN_ARENA).next_power_of_two().ilog2();
        let count = (span.len().saturating_sub(MIN_ARENA) >> shift) + 1;
        let mut arenas = [const { None }; MAX_ARENAS];
        for index in (0..count).rev() {
            let part = region.split_off(index << shift);
            let given = part.span();
            let strategy = build(part)?;
            // A block's arena is found from its address.
            if strategy.span().start < given.start || strategy.span().end > given.end {
                return Err(SetupError::BadOption("each arena must use the region that it is given"));
            }
            arenas[index] = Some(Arena::new(strategy));
        }
        Ok(Self { arenas, homes: core::array::from_fn(|number| (number % count) as u8), count, shift, span })
    }

    #[inline]
    fn arena(&self, index: usize) -> &Arena<S, AtomicUsize> {
        self.arenas[index % MAX_ARENAS].as_ref().unwrap_or_else(|| abort_corrupt())
    }

    #[inline]
    fn home(&self) -> usize {
        usize::from(self.homes[thread_number()])
    }

    #[inline]
    fn owner(&self, block: *mut u8) -> usize {
        (block.addr().wrapping_sub(self.span.start) >> self.shift).min(self.count - 1)
    }

    #[cold]
    fn allocate_anywhere(&self, layout: Layout) -> Option<NonNull<u8>> {
        let home = self.home();
        (0..self.count).find_map(|step| self.arena((home + step) % self.count).settled(|heap| heap.allocate(layout)))
    }
}

// SAFETY: arenas are disjoint, and a block always goes back to its own, with the layout that
// `with_room` made for it.
unsafe impl<S: Strategy> GlobalAlloc for Arenas<S> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(layout) = with_room(layout.size(), layout.align()) else { return null_mut() };
        raw(self.arena(self.home()).allocate(layout).or_else(|| self.allocate_anywhere(layout)))
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let owner = self.owner(block);
        // SAFETY: the caller passes a live block with its layout, for which `alloc` made room.
        unsafe {
            let layout = with_room(layout.size(), layout.align()).unwrap_unchecked();
            let block = NonNull::new_unchecked(block);
            if owner == self.home() {
                self.arena(owner).with(|heap| heap.deallocate(block, layout));
            } else {
                self.arena(owner).post(block, layout);
            }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        let (Some(old), Some(new)) = (with_room(layout.size(), layout.align()), with_room(new_size, layout.align()))
        else {
            return null_mut();
        };
        // SAFETY: as in `dealloc`; both blocks are live during the copy, so they are disjoint.
        unsafe {
            let arena = self.arena(self.owner(block));
            if let Some(resized) = arena.with(|heap| heap.reallocate(NonNull::new_unchecked(block), old, new.size())) {
                return resized.as_ptr();
            }
            let moved = raw(self.allocate_anywhere(new));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, layout.size().min(new_size));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

allocator_api!([S: Strategy] Arenas<S>);

impl<S: Strategy> Heap for Arenas<S> {
    fn span(&self) -> Range<usize> {
        self.span.clone()
    }

    fn walk(&self, visit: &mut dyn FnMut(Block)) {
        for arena in self.arenas.iter().flatten() {
            arena.settled(|heap| {
                let base = heap.span().start - self.span.start;
                heap.walk(&mut |block| visit(Block { offset: base + block.offset, ..block }));
            });
        }
    }

    fn verify(&self) -> Result<(), Corruption> {
        self.arenas.iter().flatten().try_for_each(|arena| {
            arena.settled(|heap| {
                let base = heap.span().start - self.span.start;
                heap.verify().map_err(|found| Corruption::new(found.problem, base + found.offset))
            })
        })
    }

    fn usage(&self) -> Usage {
        let parts = self.arenas.iter().flatten().map(|arena| arena.settled(|heap| heap.usage()));
        parts.fold(Usage::default(), |sum, part| Usage {
            used: sum.used + part.used,
            free: sum.free + part.free,
            largest_free: sum.largest_free.max(part.largest_free),
            blocks: sum.blocks + part.blocks,
        })
    }
}
