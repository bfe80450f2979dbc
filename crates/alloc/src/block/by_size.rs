//! The best-fit index: an AVL tree of the free blocks, by size and then by address.

use super::header::{NONE, Span, pack, unpack};
use super::index::{Aligned, INDEX_WORDS, Index, Vouch, first_aligned};
use super::store::Store;
use crate::error::{Corruption, abort_corrupt, ensure};

const ROOT: usize = INDEX_WORDS;

/// A node's fields. `LEFT` and `RIGHT` also name the sides.
const LEFT: usize = 0;
const RIGHT: usize = 4;
const HEIGHT: usize = 8;

/// No AVL tree of 2^32 nodes is taller.
const MAX_HEIGHT: usize = 48;

pub(crate) struct BySize;

#[inline]
fn key(block: Span) -> u64 {
    u64::from(pack(block.size)) << 32 | u64::from(pack(block.at))
}

#[inline]
fn child(store: &impl Store, node: usize, side: usize) -> usize {
    unpack(store.read(node + side))
}

#[inline]
fn height(store: &impl Store, node: usize) -> u32 {
    if node == NONE { 0 } else { store.read(node + HEIGHT) }
}

/// Makes `node` the parent of `near`, on `side`, and of `far`, on the other.
#[inline]
fn join(store: &mut impl Store, node: usize, side: usize, near: usize, far: usize) -> usize {
    store.write(node + HEIGHT, height(store, near).max(height(store, far)) + 1);
    store.write(node + side, pack(near));
    store.write(node + (side ^ RIGHT), pack(far));
    node
}

/// Like `join`, but rotates when the heights differ by two. Returns the subtree's root.
#[inline]
fn join_balanced(store: &mut impl Store, node: usize, side: usize, near: usize, far: usize) -> usize {
    match (height(store, near), height(store, far)) {
        (near_height, far_height) if near_height > far_height + 1 => rotate(store, node, side, near, far),
        (near_height, far_height) if far_height > near_height + 1 => rotate(store, node, side ^ RIGHT, far, near),
        _ => join(store, node, side, near, far),
    }
}

fn rotate(store: &mut impl Store, node: usize, side: usize, tall: usize, short: usize) -> usize {
    let (outer, inner) = (child(store, tall, side), child(store, tall, side ^ RIGHT));
    if height(store, outer) >= height(store, inner) {
        let lowered = join(store, node, side, inner, short);
        return join(store, tall, side, outer, lowered);
    }
    let (inner_near, inner_far) = (child(store, inner, side), child(store, inner, side ^ RIGHT));
    let near = join(store, tall, side, outer, inner_near);
    let far = join(store, node, side, inner_far, short);
    join(store, inner, side, near, far)
}

/// Returns the subtree without its first node, and that node.
fn pop_first(store: &mut impl Store, node: usize) -> (usize, usize) {
    let (left, right) = (child(store, node, LEFT), child(store, node, RIGHT));
    if left == NONE {
        return (right, node);
    }
    let (left, first) = pop_first(store, left);
    (join_balanced(store, node, LEFT, left, right), first)
}

/// The block with the smallest key from `least` on.
#[inline]
fn first_from(store: &impl Store, least: u64) -> Option<Span> {
    let (mut node, mut found) = (unpack(store.control(ROOT)), NONE);
    while node != NONE {
        let qualifies = key(Span::read(store, node)) >= least;
        found = core::hint::select_unpredictable(qualifies, node, found);
        node = child(store, node, usize::from(!qualifies) * RIGHT);
    }
    (found != NONE).then(|| Span::read(store, found))
}

/// Descends to where `target` is or belongs, lets `change` give the new subtree for that place, and
/// rebalances on the way back for as long as anything differs.
#[inline]
fn edit<S: Store>(store: &mut S, target: Span, change: impl FnOnce(&mut S) -> usize) {
    // Each entry is a node plus the side taken from it.
    let (mut path, mut depth, mut node) = ([0; MAX_HEIGHT], 0, unpack(store.control(ROOT)));
    while node != NONE && node != target.at {
        let link = node + usize::from(key(target) > key(Span::read(store, node))) * RIGHT;
        *path.get_mut(depth).unwrap_or_else(|| abort_corrupt()) = link;
        (depth, node) = (depth + 1, unpack(store.read(link)));
    }
    let mut subtree = change(store);
    for &link in path[..depth].iter().rev() {
        let (parent, side) = (link & !RIGHT, link & RIGHT);
        let before = height(store, parent);
        subtree = join_balanced(store, parent, side, subtree, child(store, parent, side ^ RIGHT));
        if subtree == parent && height(store, parent) == before {
            return;
        }
    }
    store.set_control(ROOT, pack(subtree));
}

fn verify_subtree(
    store: &impl Store,
    node: usize,
    depth: usize,
    last_key: &mut u64,
    vouch: &mut Vouch,
) -> Result<(), Corruption> {
    if node == NONE {
        return Ok(());
    }
    ensure(depth < MAX_HEIGHT, "the tree has a cycle", node)?;
    let block = vouch(node)?;
    let (left, right) = (child(store, node, LEFT), child(store, node, RIGHT));
    verify_subtree(store, left, depth + 1, last_key, vouch)?;
    ensure(core::mem::replace(last_key, key(block)) < key(block), "the tree is out of order", node)?;
    verify_subtree(store, right, depth + 1, last_key, vouch)?;
    let (left, right) = (height(store, left), height(store, right));
    ensure(left.abs_diff(right) <= 1 && height(store, node) == left.max(right) + 1, "the tree is out of balance", node)
}

impl BySize {
    pub(crate) const CONTROL_WORDS: usize = ROOT + 1;
}

impl Index for BySize {
    fn insert(store: &mut impl Store, block: Span) {
        edit(store, block, |store| join(store, block.at, LEFT, NONE, NONE));
    }

    fn remove(store: &mut impl Store, block: Span) {
        edit(store, block, |store| match (child(store, block.at, LEFT), child(store, block.at, RIGHT)) {
            (left, NONE) => left,
            (left, right) => {
                let (right, successor) = pop_first(store, right);
                join_balanced(store, successor, LEFT, left, right)
            }
        });
    }

    fn find(store: &impl Store, size: usize) -> Option<Span> {
        first_from(store, key(Span { at: 0, size }))
    }

    fn find_aligned(store: &impl Store, request: Aligned) -> Option<Span> {
        first_aligned::<Self>(store, request, |block| first_from(store, key(block) + 1))
    }

    fn largest(store: &impl Store) -> usize {
        let rightwards = core::iter::successors(Some(unpack(store.control(ROOT))), |&node| {
            (node != NONE).then(|| child(store, node, RIGHT))
        });
        rightwards.take_while(|&node| node != NONE).last().map_or(0, |node| Span::read(store, node).size)
    }

    fn verify(store: &impl Store, vouch: &mut Vouch) -> Result<(), Corruption> {
        verify_subtree(store, unpack(store.control(ROOT)), 0, &mut 0, vouch)
    }
}
