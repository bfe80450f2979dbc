//! The table of live blocks, and the checks that need all of it.

use super::slots::BlockSlot;
use crate::engine::audit::{Live, check_heap, find_overlap};
use crate::engine::observer::{Checked, Held};
use crate::engine::pattern::id_of;
use crate::engine::rules::{Filling, Rules, bytes};
use crate::fault::{Fault, FaultKind, Rule};
use crate::subject::Calls;

/// With no more slots than this, each new block is compared with every other.
const FEW: usize = 128;
/// How much of a grown block's tail is searched for a neighbour's bytes.
const TAIL: usize = 8192;

/// A block is taken out while a call has it, since the allocator may then give its bytes to another.
pub(super) struct Blocks {
    slots: Vec<Held<Filling>>,
    sorted: Vec<Live>,
}

impl Blocks {
    pub(super) fn new(slots: usize) -> Self {
        Self { slots: vec![Held::empty(); slots], sorted: vec![(1, Filling::default()); slots] }
    }

    pub(super) fn take(&mut self, slot: BlockSlot) -> Held<Filling> {
        std::mem::replace(&mut self.slots[slot], Held::empty())
    }

    fn live(&self) -> impl Iterator<Item = Live> {
        self.slots.iter().filter(|block| !block.start.is_null()).map(|block| (block.start.addr(), block.note))
    }

    pub(super) fn put(&mut self, slot: BlockSlot, block: Held<Filling>, rules: &Rules) -> Result<(), Fault> {
        let (start, len) = (block.start.addr(), block.note.len);
        if start != 0 && self.are_few() {
            let overlaps = |&(other, filling): &Live| start.max(other) < (start + len).min(other + filling.len);
            if let Some(other) = self.live().find(overlaps) {
                find_overlap(rules, &mut [other, (start, block.note)])?;
            }
        }
        self.slots[slot] = block;
        Ok(())
    }

    pub(super) fn are_few(&self) -> bool {
        self.slots.len() <= FEW
    }

    /// Verifies each block a last time, and forgets it.
    pub(super) fn forget_all(&mut self, rules: &Rules) -> Result<(), Fault> {
        for block in self.slots.iter_mut().map(|slot| std::mem::replace(slot, Held::empty())) {
            if !block.start.is_null() {
                // SAFETY: the block was live until now.
                unsafe { rules.check_intact(&block) }.map_err(|fault| *fault)?;
            }
        }
        Ok(())
    }

    /// No thread may be inside the allocator.
    pub(super) fn audit(&mut self, rules: &Rules, subject: Option<&dyn Calls>) -> Result<(), Fault> {
        let mut sorted = std::mem::take(&mut self.sorted);
        sorted.clear();
        sorted.extend(self.live());
        let outcome = find_overlap(rules, &mut sorted)
            .and_then(|()| subject.map_or(Ok(()), |subject| check_heap(rules, subject, &sorted)));
        self.sorted = sorted;
        outcome
    }

    /// A word that belongs at an address past the old block can have reached the new one only by a copy.
    ///
    /// # Safety
    /// `old` was just resized to `new`, whose tail has not been written.
    pub(super) unsafe fn check_tail(&self, old: &Held<Filling>, new: &Held<Filling>, rules: &Rules) -> Checked {
        /// Any other word solves to a larger id, but for one in millions.
        const LARGEST_ID: u64 = 1 << 40;
        let first = old.note.len.next_multiple_of(8);
        if new.start == old.start || first >= new.size() {
            return Ok(());
        }
        // SAFETY: the caller's promise.
        let tail = unsafe { bytes(new.start, first..new.size().min(first + TAIL)) };
        for (&word, source) in tail.as_chunks().0.iter().zip((old.start.addr() + first..).step_by(8)) {
            let id = id_of(word, source);
            let holds_it =
                |&(start, filling): &Live| filling.id == id && (start..start + filling.len).contains(&source);
            if id <= LARGEST_ID
                && id != old.note.id
                && let Some((start, filling)) = self.live().find(holds_it)
            {
                return rules.broken(Rule::OverRead, FaultKind::OverRead, || {
                    format!(
                        "it read {} bytes past the end of {}: the new block has bytes of {}",
                        source + 8 - old.start.addr() - old.note.len,
                        rules.describe(old.start.addr(), old.note),
                        rules.describe(start, filling)
                    )
                });
            }
        }
        Ok(())
    }
}
