//! The first-fit and best-fit indexes: an AVL tree whose nodes know the largest block below them.
//!
//! Both fits are "the first block in the tree's order that is large enough"; only the order differs.

use core::marker::PhantomData;
use core::ops::ControlFlow;

use super::header::{NONE, Span, mark_free, pack, unpack};
use super::index::{Aligned, INDEX_WORDS, Index, Vouch};
use super::store::Store;
use crate::error::{Corruption, abort_corrupt, ensure};

const ROOT: usize = INDEX_WORDS;

/// A node's fields. `LEFT` and `RIGHT` also name the sides.
const LEFT: usize = 0;
const RIGHT: usize = 4;
const LARGEST: usize = 8;
const HEIGHT: usize = 12;

/// Misaligned blocks that a search looks at before it skips ahead, which keeps it logarithmic.
const MISFITS: usize = 32;
/// No AVL tree of 2^32 nodes is taller.
const MAX_HEIGHT: u32 = 48;

pub(crate) trait Order {
    /// Whether a block that grows or shrinks keeps its place.
    const IGNORES_SIZE: bool;
}

pub(crate) struct ByAddress;
pub(crate) struct BySize;

impl Order for ByAddress {
    const IGNORES_SIZE: bool = true;
}

impl Order for BySize {
    const IGNORES_SIZE: bool = false;
}

pub(crate) struct Tree<O>(PhantomData<O>);

#[inline]
fn child(store: &impl Store, node: usize, side: usize) -> usize {
    unpack(store.read(node + side))
}

/// The height of a subtree and its largest block.
#[inline]
fn summary(store: &impl Store, node: usize) -> (u32, usize) {
    if node == NONE { (0, 0) } else { (store.read(node + HEIGHT), unpack(store.read(node + LARGEST))) }
}

/// Makes `block` the parent of `near`, on `side`, and of `far`, on the other.
#[inline]
fn join(store: &mut impl Store, block: Span, side: usize, near: usize, far: usize) -> usize {
    let (near_summary, far_summary) = (summary(store, near), summary(store, far));
    store.write(block.at + side, pack(near));
    store.write(block.at + (side ^ RIGHT), pack(far));
    store.write(block.at + LARGEST, pack(block.size.max(near_summary.1).max(far_summary.1)));
    store.write(block.at + HEIGHT, near_summary.0.max(far_summary.0) + 1);
    block.at
}

/// Like `join`, but rotates when the heights differ by two. Returns the subtree's root.
#[inline]
fn join_balanced(store: &mut impl Store, block: Span, side: usize, near: usize, far: usize) -> usize {
    let (near_height, far_height) = (summary(store, near).0, summary(store, far).0);
    if near_height > far_height + 1 {
        rotate(store, block, side, near, far)
    } else if far_height > near_height + 1 {
        rotate(store, block, side ^ RIGHT, far, near)
    } else {
        join(store, block, side, near, far)
    }
}

fn rotate(store: &mut impl Store, block: Span, side: usize, tall: usize, short: usize) -> usize {
    let (outer, inner) = (child(store, tall, side), child(store, tall, side ^ RIGHT));
    let tall = Span::read(store, tall);
    if summary(store, outer).0 >= summary(store, inner).0 {
        let lowered = join(store, block, side, inner, short);
        return join(store, tall, side, outer, lowered);
    }
    let (inner_near, inner_far) = (child(store, inner, side), child(store, inner, side ^ RIGHT));
    let near = join(store, tall, side, outer, inner_near);
    let far = join(store, block, side, inner_far, short);
    join(store, Span::read(store, inner), side, near, far)
}

/// Returns the subtree without its first block, and that block.
fn pop_first(store: &mut impl Store, node: usize) -> (usize, Span) {
    let block = Span::read(store, node);
    let (left, right) = (child(store, node, LEFT), child(store, node, RIGHT));
    if left == NONE {
        return (right, block);
    }
    let (left, first) = pop_first(store, left);
    (join_balanced(store, block, LEFT, left, right), first)
}

/// Visits the blocks of at least `size` bytes, in order.
fn each_fit<B>(
    store: &impl Store,
    node: usize,
    size: usize,
    visit: &mut impl FnMut(Span) -> ControlFlow<B>,
) -> ControlFlow<B> {
    if summary(store, node).1 < size {
        return ControlFlow::Continue(());
    }
    each_fit(store, child(store, node, LEFT), size, visit)?;
    let block = Span::read(store, node);
    if block.size >= size {
        visit(block)?;
    }
    each_fit(store, child(store, node, RIGHT), size, visit)
}

impl<O: Order> Tree<O> {
    #[inline]
    fn key(block: Span) -> u64 {
        u64::from(if O::IGNORES_SIZE { 0 } else { pack(block.size) }) << 32 | u64::from(pack(block.at))
    }

    /// Descends to where `target` is or belongs, lets `change` give the new subtree for that
    /// place, and rebalances on the way back for as long as anything differs.
    #[inline]
    fn edit<S: Store>(store: &mut S, target: Span, change: impl FnOnce(&mut S) -> usize) {
        let mut path = [0u32; MAX_HEIGHT as usize];
        let (mut depth, mut node) = (0, unpack(store.control(ROOT)));
        let side_of = |block| if Self::key(target) < Self::key(block) { LEFT } else { RIGHT };
        while node != NONE && node != target.at {
            *path.get_mut(depth).unwrap_or_else(|| abort_corrupt()) = pack(node);
            depth += 1;
            node = child(store, node, side_of(Span::read(store, node)));
        }
        let mut subtree = change(store);
        for &parent in path[..depth].iter().rev() {
            let block = Span::read(store, unpack(parent));
            let (side, before) = (side_of(block), summary(store, block.at));
            subtree = join_balanced(store, block, side, subtree, child(store, block.at, side ^ RIGHT));
            if subtree == block.at && summary(store, subtree) == before {
                return;
            }
        }
        store.set_control(ROOT, pack(subtree));
    }

    fn verify_subtree(
        store: &impl Store,
        node: usize,
        depth: u32,
        last_key: &mut u64,
        vouch: &mut Vouch,
    ) -> Result<(), Corruption> {
        if node == NONE {
            return Ok(());
        }
        ensure(depth < MAX_HEIGHT, "the tree has a cycle", node)?;
        let block = vouch(node)?;
        let (left, right) = (child(store, node, LEFT), child(store, node, RIGHT));
        Self::verify_subtree(store, left, depth + 1, last_key, vouch)?;
        ensure(*last_key < Self::key(block), "the tree is out of order", node)?;
        *last_key = Self::key(block);
        Self::verify_subtree(store, right, depth + 1, last_key, vouch)?;
        let (left, right) = (summary(store, left), summary(store, right));
        ensure(left.0.abs_diff(right.0) <= 1, "the tree is out of balance", node)?;
        let expected = (left.0.max(right.0) + 1, block.size.max(left.1).max(right.1));
        ensure(summary(store, node) == expected, "a node is wrong about its subtree", node)
    }
}

impl<O: Order> Index for Tree<O> {
    const CONTROL_WORDS: usize = ROOT + 1;

    fn insert(store: &mut impl Store, block: Span) {
        Self::edit(store, block, |store| join(store, block, LEFT, NONE, NONE));
    }

    fn remove(store: &mut impl Store, block: Span) {
        Self::edit(store, block, |store| {
            let (left, right) = (child(store, block.at, LEFT), child(store, block.at, RIGHT));
            if right == NONE {
                return left;
            }
            let (right, successor) = pop_first(store, right);
            join_balanced(store, successor, LEFT, left, right)
        });
    }

    fn replace(store: &mut impl Store, old: Span, new: Span) {
        if O::IGNORES_SIZE {
            Self::edit(store, old, |store| {
                let (left, right) = (child(store, old.at, LEFT), child(store, old.at, RIGHT));
                mark_free(store, new);
                join(store, new, LEFT, left, right)
            });
        } else {
            Self::remove(store, old);
            Self::add(store, new);
        }
    }

    fn find(store: &impl Store, size: usize) -> Option<Span> {
        let mut node = unpack(store.control(ROOT));
        while summary(store, node).1 >= size {
            let (block, left) = (Span::read(store, node), child(store, node, LEFT));
            if summary(store, left).1 >= size {
                node = left;
            } else if block.size >= size {
                return Some(block);
            } else {
                node = child(store, node, RIGHT);
            }
        }
        None
    }

    fn find_aligned(store: &impl Store, request: Aligned) -> Option<Span> {
        let mut misfits = 0;
        let mut visit = |block| {
            if request.fits(block) {
                return ControlFlow::Break(block);
            }
            misfits += 1;
            let sure = (misfits == MISFITS).then(|| Self::find(store, request.sure_size())).flatten();
            sure.map_or(ControlFlow::Continue(()), ControlFlow::Break)
        };
        each_fit(store, unpack(store.control(ROOT)), request.size, &mut visit).break_value()
    }

    fn largest(store: &impl Store) -> usize {
        summary(store, unpack(store.control(ROOT))).1
    }

    fn verify(store: &impl Store, vouch: &mut Vouch) -> Result<(), Corruption> {
        Self::verify_subtree(store, unpack(store.control(ROOT)), 0, &mut 0, vouch)
    }
}
