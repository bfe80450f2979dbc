//! Each heap behind the operations of a script. The classic ones use their own, to the letter.

use std::alloc::Layout;
use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::ptr::NonNull;
use std::rc::Rc;

use heapquake_alloc::classic::{ExactSlab, FreeList, LedgerEntry, NarratedLedger, Paged};
use heapquake_alloc::{Block, Buddy, Slab, Strategy};

use super::views;
use crate::event::Action;
use crate::plan::Align;

/// A block that a script's name stands for.
#[derive(Clone, Copy)]
pub(crate) struct Live {
    pub(super) offset: usize,
    pub(super) align: Align,
    pub(super) owner: u32,
}

/// Blocks go by their offsets, and are never read or written.
pub(crate) trait Stepped {
    fn malloc(&mut self, thread: u32, size: usize, align: Align) -> Option<usize>;

    /// Whether the heap agreed.
    fn free(&mut self, thread: u32, block: Live) -> bool;

    fn realloc(&mut self, thread: u32, block: Live, size: usize) -> Option<usize> {
        self.malloc(thread, size, block.align).inspect(|_| _ = self.free(block.owner, block))
    }

    /// A merge, shrink or print. A heap that has no such operation does nothing.
    fn other(&mut self, _action: Action) {}

    fn max_align(&self) -> Option<usize> {
        None
    }

    fn blocks(&self) -> Vec<Block>;

    fn layout(&self) -> String;

    /// What a heap that has messages of its own has said since it was last asked.
    fn narration(&self) -> Option<String> {
        None
    }
}

fn blocks_of(heap: &impl Strategy) -> Vec<Block> {
    let mut blocks = Vec::new();
    heap.walk(&mut |block| blocks.push(block));
    blocks
}

/// Any strategy. It remembers its live blocks, so that no wrong offset reaches it.
pub(crate) struct Plain<S> {
    heap: S,
    natural: usize,
    live: HashMap<usize, (NonNull<u8>, Layout)>,
    view: fn(&S) -> String,
}

impl<S: Strategy + 'static> Plain<S> {
    pub(crate) fn boxed(heap: S, natural: usize, view: fn(&S) -> String) -> Box<dyn Stepped> {
        Box::new(Self { heap, natural, live: HashMap::new(), view })
    }
}

pub(crate) fn as_list(heap: &impl Strategy) -> String {
    views::list(&blocks_of(heap))
}

pub(crate) fn as_tree(heap: &Buddy) -> String {
    views::tree(&blocks_of(heap))
}

pub(crate) fn as_slabs(heap: &Slab) -> String {
    let mut slabs = Vec::new();
    heap.walk_slabs(|offset, size, live| slabs.push((offset, size, live.collect::<Vec<_>>())));
    let in_a_slab = |block: &Block| {
        slabs.iter().any(|(offset, size, live)| (*offset..offset + size * live.len()).contains(&block.offset))
    };
    let large: Vec<Block> = blocks_of(heap).into_iter().filter(|block| !block.free && !in_a_slab(block)).collect();
    let large = if large.is_empty() { String::new() } else { format!("  buddy blocks:\n{}", views::list(&large)) };
    views::descriptors(slabs.into_iter()) + &large
}

impl<S: Strategy> Plain<S> {
    fn keep(&mut self, block: NonNull<u8>, layout: Layout) -> usize {
        let offset = block.addr().get() - self.heap.span().start;
        self.live.insert(offset, (block, layout));
        offset
    }
}

impl<S: Strategy> Stepped for Plain<S> {
    fn malloc(&mut self, _: u32, size: usize, align: Align) -> Option<usize> {
        let layout = Layout::from_size_align(size, align.bytes().max(self.natural)).ok()?;
        self.heap.allocate(layout).map(|block| self.keep(block, layout))
    }

    fn free(&mut self, _: u32, block: Live) -> bool {
        // SAFETY: `live` holds live blocks with their layouts.
        self.live.remove(&block.offset).map(|(block, layout)| unsafe { self.heap.deallocate(block, layout) }).is_some()
    }

    fn realloc(&mut self, _: u32, block: Live, size: usize) -> Option<usize> {
        let &(start, layout) = self.live.get(&block.offset)?;
        let new_layout = Layout::from_size_align(size, layout.align()).ok()?;
        // SAFETY: `live` holds live blocks with their layouts.
        let moved = unsafe { self.heap.reallocate(start, layout, size) }?;
        self.live.remove(&block.offset);
        Some(self.keep(moved, new_layout))
    }

    fn blocks(&self) -> Vec<Block> {
        blocks_of(&self.heap)
    }

    fn layout(&self) -> String {
        (self.view)(&self.heap) + &views::usage(self.heap.usage())
    }
}

/// The methods that the classic heaps with offsets have in common.
macro_rules! classic_methods {
    ($max_align:literal) => {
        fn malloc(&mut self, _: u32, size: usize, align: Align) -> Option<usize> {
            if align.bytes() > $max_align { None } else { self.malloc(size) }
        }

        fn free(&mut self, _: u32, block: Live) -> bool {
            self.free(block.offset).is_ok()
        }

        fn max_align(&self) -> Option<usize> {
            Some($max_align)
        }

        fn blocks(&self) -> Vec<Block> {
            blocks_of(self)
        }
    };
}

impl Stepped for Paged<'_> {
    classic_methods!(1);

    fn realloc(&mut self, _: u32, block: Live, size: usize) -> Option<usize> {
        self.realloc(block.offset, size).ok()?
    }

    fn other(&mut self, action: Action) {
        if action == Action::Shrink {
            self.shrink();
        }
    }

    fn layout(&self) -> String {
        views::paged(&blocks_of(self), self.totals())
    }
}

impl Stepped for ExactSlab<'_> {
    classic_methods!(1);

    fn layout(&self) -> String {
        views::descriptors(self.descriptors().map(|slab| (slab.offset, slab.size, slab.occupied.clone())))
    }
}

impl Stepped for FreeList<'_> {
    classic_methods!(8);

    fn other(&mut self, action: Action) {
        if action == Action::Merge {
            self.merge();
        }
    }

    fn layout(&self) -> String {
        views::list(&blocks_of(self)) + &views::cells(&self.cells()) + &views::usage(self.usage())
    }
}

#[derive(Clone, Default)]
struct Transcript(Rc<RefCell<Vec<u8>>>);

impl io::Write for Transcript {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.borrow_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) struct Narrated {
    ledger: NarratedLedger<Transcript>,
    transcript: Transcript,
}

impl Narrated {
    pub(crate) fn boxed(size: usize) -> Box<dyn Stepped> {
        let transcript = Transcript::default();
        Box::new(Self { ledger: NarratedLedger::new(size, transcript.clone()), transcript })
    }
}

impl Stepped for Narrated {
    fn malloc(&mut self, thread: u32, size: usize, align: Align) -> Option<usize> {
        if align.bytes() > 1 { None } else { self.ledger.malloc(thread, size).ok() }
    }

    fn free(&mut self, thread: u32, block: Live) -> bool {
        self.ledger.free(thread, block.offset).is_ok()
    }

    fn realloc(&mut self, thread: u32, block: Live, size: usize) -> Option<usize> {
        // Another thread gets the refusal of the free, before anything has changed.
        if thread != block.owner {
            self.free(thread, block);
            return None;
        }
        self.malloc(thread, size, block.align).inspect(|_| _ = self.free(thread, block))
    }

    fn other(&mut self, action: Action) {
        if action == Action::Print {
            self.ledger.print();
        }
    }

    fn max_align(&self) -> Option<usize> {
        Some(1)
    }

    fn blocks(&self) -> Vec<Block> {
        let block = |entry: &LedgerEntry| Block::new(entry.index, entry.size, entry.owner.is_none());
        self.ledger.snapshot().entries().iter().map(block).collect()
    }

    fn layout(&self) -> String {
        format!("{}\n", self.ledger.snapshot())
    }

    fn narration(&self) -> Option<String> {
        Some(String::from_utf8_lossy(&self.transcript.0.take()).into_owned())
    }
}
