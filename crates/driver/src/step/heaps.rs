//! Each heap behind the operations of a script. The classic ones use their own, to the letter.

use std::alloc::Layout;
use std::collections::HashMap;
use std::ptr::NonNull;

use heapquake_alloc::classic::{ExactSlab, FreeList, Paged};
use heapquake_alloc::{Block, Slab, Strategy};

use crate::call::Align;
use crate::event::Action;

/// A pointer is an offset from the heap's start. Blocks are never read or written, and a pointer
/// to no live block is refused.
pub(crate) trait Stepped {
    fn malloc(&mut self, thread: u32, size: usize, align: Align) -> Option<usize>;

    /// Whether the heap agreed.
    fn free(&mut self, thread: u32, pointer: usize) -> bool;

    fn realloc(&mut self, thread: u32, pointer: usize, size: usize) -> Option<usize> {
        let moved = self.malloc(thread, size, Align::NATURAL)?;
        self.free(thread, pointer);
        Some(moved)
    }

    /// A merge, shrink or print. A heap that has no such operation does nothing.
    fn other(&mut self, _action: Action) {}

    /// Every block in address order. Each slot of a slab is one.
    fn blocks(&self) -> Vec<Block>;

    fn slabs(&self) -> Vec<SlabMap> {
        Vec::new()
    }

    /// The layout as this heap's textbook writes it, if it has such a form.
    fn textbook_lines(&self) -> Vec<String> {
        Vec::new()
    }

    /// The lines that a heap with messages of its own has said since it was last asked.
    fn take_messages(&mut self) -> Vec<String> {
        Vec::new()
    }

    /// Has such a heap say its layout after each message, as the classic program does.
    fn say_layouts(&mut self) {}
}

/// Which slots of a slab are in use.
pub(crate) struct SlabMap {
    /// Where its first slot starts.
    pub(super) offset: usize,
    pub(super) object_size: usize,
    pub(super) occupied: Vec<bool>,
}

fn blocks_of(heap: &impl Strategy) -> Vec<Block> {
    let mut blocks = Vec::new();
    heap.walk(&mut |block| blocks.push(block));
    blocks
}

pub(crate) fn no_slabs<S>(_: &S) -> Vec<SlabMap> {
    Vec::new()
}

pub(crate) fn slabs_of(heap: &Slab) -> Vec<SlabMap> {
    let mut slabs = Vec::new();
    heap.walk_slabs(|offset, object_size, live| slabs.push(SlabMap { offset, object_size, occupied: live.collect() }));
    slabs
}

/// Any strategy. It remembers its live blocks, so that no wrong pointer reaches it.
pub(crate) struct Plain<S> {
    heap: S,
    /// The alignment of a request that names none.
    natural: usize,
    live: HashMap<usize, (NonNull<u8>, Layout)>,
    slabs: fn(&S) -> Vec<SlabMap>,
}

impl<S: Strategy + 'static> Plain<S> {
    pub(crate) fn boxed(heap: S, natural: usize, slabs: fn(&S) -> Vec<SlabMap>) -> Box<dyn Stepped> {
        Box::new(Self { heap, natural, live: HashMap::new(), slabs })
    }
}

impl<S: Strategy> Plain<S> {
    fn keep(&mut self, block: NonNull<u8>, layout: Layout) -> usize {
        let pointer = block.addr().get() - self.heap.span().start;
        self.live.insert(pointer, (block, layout));
        pointer
    }
}

impl<S: Strategy> Stepped for Plain<S> {
    fn malloc(&mut self, _: u32, size: usize, align: Align) -> Option<usize> {
        let layout = Layout::from_size_align(size, align.bytes().max(self.natural)).ok()?;
        self.heap.allocate(layout).map(|block| self.keep(block, layout))
    }

    fn free(&mut self, _: u32, pointer: usize) -> bool {
        let Some((block, layout)) = self.live.remove(&pointer) else { return false };
        // SAFETY: `live` holds live blocks with their layouts.
        unsafe { self.heap.deallocate(block, layout) };
        true
    }

    fn realloc(&mut self, _: u32, pointer: usize, size: usize) -> Option<usize> {
        let &(block, layout) = self.live.get(&pointer)?;
        let new_layout = Layout::from_size_align(size, layout.align()).ok()?;
        // SAFETY: `live` holds live blocks with their layouts.
        let moved = unsafe { self.heap.reallocate(block, layout, size) }?;
        self.live.remove(&pointer);
        Some(self.keep(moved, new_layout))
    }

    fn blocks(&self) -> Vec<Block> {
        blocks_of(&self.heap)
    }

    fn slabs(&self) -> Vec<SlabMap> {
        (self.slabs)(&self.heap)
    }
}

/// The methods that the classic heaps with offsets have in common. The player checks alignments.
macro_rules! classic_methods {
    () => {
        fn malloc(&mut self, _: u32, size: usize, _: Align) -> Option<usize> {
            self.malloc(size)
        }

        fn free(&mut self, _: u32, pointer: usize) -> bool {
            self.free(pointer).is_ok()
        }

        fn blocks(&self) -> Vec<Block> {
            blocks_of(self)
        }
    };
}

impl Stepped for Paged<'_> {
    classic_methods!();

    fn realloc(&mut self, _: u32, pointer: usize, size: usize) -> Option<usize> {
        self.realloc(pointer, size).ok()?
    }

    fn other(&mut self, action: Action) {
        if action == Action::Shrink {
            self.shrink();
        }
    }

    fn textbook_lines(&self) -> Vec<String> {
        let word = |block: &Block| format!("{} {}", if block.free { "free" } else { "busy" }, block.size);
        let blocks: Vec<_> = blocks_of(self).iter().map(word).collect();
        let totals = self.totals();
        vec![
            format!("without headers: {}", list_or_none(&blocks)),
            format!("retained {}, allocated {}, unused {}", totals.retained, totals.allocated, totals.unused),
        ]
    }
}

impl Stepped for ExactSlab<'_> {
    classic_methods!();

    fn slabs(&self) -> Vec<SlabMap> {
        self.descriptors()
            .map(|slab| SlabMap { offset: slab.offset, object_size: slab.size, occupied: slab.occupied.clone() })
            .collect()
    }
}

impl Stepped for FreeList<'_> {
    classic_methods!();

    fn other(&mut self, action: Action) {
        if action == Action::Merge {
            self.merge();
        }
    }

    fn textbook_lines(&self) -> Vec<String> {
        let cells: Vec<_> = self.cells().iter().map(|(offset, payload)| format!("{offset}: {payload}")).collect();
        vec![format!("free cells: {} (offset: payload)", list_or_none(&cells))]
    }
}

fn list_or_none(items: &[String]) -> String {
    if items.is_empty() { "none".to_owned() } else { items.join(", ") }
}
