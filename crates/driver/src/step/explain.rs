//! What an operation did and why, in sentences.

use super::design::Design;
use super::layout::{Allocation, Content, Layout, Row};
use super::player::{Dangling, Outcome, StepPlayer};
use crate::call::Align;
use crate::event::{Action, Event};

/// The few words that follow an operation's arrow.
pub(super) fn result(outcome: Outcome) -> Option<String> {
    let words = match outcome {
        Outcome::Allocated(block) | Outcome::Resized { new: block, .. } | Outcome::Usable(block) => {
            return Some(format!("pointer {}", block.pointer));
        }
        Outcome::Freed(_) => "freed",
        Outcome::Null => "nothing to do",
        Outcome::NoRoom { .. } => "failed: no room",
        Outcome::TooAligned { .. } => "failed: alignment",
        Outcome::NotTheOwner(_) => "refused: not the owner",
        Outcome::DoubleFreeRefused(_) => "refused: double free",
        Outcome::DoubleFreeAccepted { .. } => "double free of another block",
        Outcome::DoubleFreeSkipped { .. } => "not played: double free",
        Outcome::UseAfterFree(_) => "not played: use after free",
        Outcome::Other => return None,
    };
    Some(words.to_owned())
}

fn name(player: &StepPlayer, name: u32) -> String {
    format!("`{}`", player.script.name(name))
}

/// What is wrong with using a pointer that was freed. It is empty for any other outcome.
pub(super) fn misuse(player: &StepPlayer, event: Event, outcome: Outcome) -> Vec<String> {
    let freed = |dangling: Dangling| {
        format!("{} was freed in step {} already.", name(player, event.name), dangling.freed_in_step)
    };
    match outcome {
        Outcome::DoubleFreeRefused(dangling) => {
            let whose = if player.design == Design::Ledger { " of this thread" } else { "" };
            let refusal = format!("The heap finds no live block{whose} at pointer {}.", dangling.pointer);
            vec![freed(dangling), refusal]
        }
        Outcome::DoubleFreeAccepted { dangling, victim } => {
            let victim = name(player, victim.name);
            let damage =
                format!("The heap cannot tell, and frees {victim}, which has pointer {} now.", dangling.pointer);
            vec![freed(dangling), damage]
        }
        Outcome::DoubleFreeSkipped { dangling, victim } => {
            let damage = match victim {
                Some(victim) => format!(
                    "It would free {}, which has pointer {} now and is still in use.",
                    name(player, victim.name),
                    dangling.pointer
                ),
                None => player.design.double_free_damage().unwrap_or_default().to_owned(),
            };
            vec![freed(dangling), "This heap does not check a free, so the call is left out.".to_owned(), damage]
        }
        Outcome::UseAfterFree(dangling) => {
            let damage = "The call is left out: it would use bytes that are free, or another block's by now.";
            vec![freed(dangling), damage.to_owned()]
        }
        _ => Vec::new(),
    }
}

/// An operation, with the heap on either side of it.
pub(super) struct Explainer<'a> {
    pub(super) player: &'a StepPlayer,
    pub(super) event: Event,
    pub(super) before: &'a Layout,
    pub(super) after: &'a Layout,
}

impl Explainer<'_> {
    pub(super) fn sentences(&self, outcome: Outcome) -> Vec<String> {
        let subject = || name(self.player, self.event.name);
        let sentences = match outcome {
            Outcome::Allocated(block) => vec![self.parts(block), self.origin(block)],
            Outcome::Resized { old, new } if old.pointer == new.pointer => {
                vec![Some(format!("{} is resized in place, from {} bytes.", subject(), old.asked)), self.parts(new)]
            }
            Outcome::Resized { old, new } => {
                let moved = format!("{} moves from pointer {}, and its old block is freed.", subject(), old.pointer);
                vec![Some(moved), self.parts(new)]
            }
            Outcome::Freed(block) if block.name != self.event.name => {
                let rule = "An empty block shares its index with the next, and the ledger frees the first one there.";
                vec![Some(rule.to_owned()), self.released(block), self.merged(block)]
            }
            Outcome::Freed(block) => vec![self.released(block), self.merged(block)],
            Outcome::Usable(block) => vec![self.parts(block)],
            Outcome::Null => vec![Some(format!("{} is null, since its allocation failed.", subject()))],
            Outcome::NoRoom { size, align, kept } => {
                let left = if kept.is_some() { "keeps its old block" } else { "is null" };
                vec![Some(self.shortage(size, align)), Some(format!("{} {left}.", subject()))]
            }
            Outcome::TooAligned { most } => {
                let wanted = self.event.action.align().bytes();
                vec![Some(format!("This heap promises an alignment of {most}, not {wanted}. {} is null.", subject()))]
            }
            Outcome::NotTheOwner(block) => {
                vec![Some(format!("{} belongs to thread {}, and no other may free it.", subject(), block.thread))]
            }
            Outcome::Other => vec![self.other()],
            Outcome::DoubleFreeRefused(_)
            | Outcome::DoubleFreeAccepted { .. }
            | Outcome::DoubleFreeSkipped { .. }
            | Outcome::UseAfterFree(_) => return misuse(self.player, self.event, outcome),
        };
        sentences.into_iter().flatten().collect()
    }

    /// How a block's size and pointer come about.
    fn parts(&self, block: Allocation) -> Option<String> {
        let row = self.after.row_of(block)?;
        let spare = (row.size - row.header).saturating_sub(block.asked);
        let mut sentence = format!("{} has the {}", name(self.player, block.name), describe(row));
        if row.header > 0 || spare > 0 {
            let header = if row.header > 0 { format!("{} header + ", row.header) } else { String::new() };
            let spare = if spare > 0 { format!(" + {spare} spare") } else { String::new() };
            sentence += &format!(": {header}{} asked for{spare}", block.asked);
        }
        Some(sentence + ".")
    }

    /// Where a new block came from.
    fn origin(&self, block: Allocation) -> Option<String> {
        let row = self.after.row_of(block)?;
        let Some(place) = self.before.place_at(row.offset) else {
            let growth = self.after.end().saturating_sub(self.before.end());
            return (growth > 0).then(|| format!("No free block fits, so the heap grows by {growth} bytes."));
        };
        let source = &self.before.rows[place];
        let free = format!("the free {}", describe(source));
        Some(match (source.content, self.player.design) {
            (Content::FreeSlots(_), _) => "A slab for this size had the slot free.".to_owned(),
            (Content::Used(_) | Content::Overhead, _) => return None,
            _ if row.is_in_a_slab => format!("No slab for this size has room, so a new one is cut from {free}."),
            _ if source.size == row.size => "It takes the whole of a free block.".to_owned(),
            (_, Design::Buddy(_) | Design::Slab) => {
                format!("To make it, {free} is halved {}.", times((source.size / row.size).ilog2()))
            }
            _ => format!("It is split off {free}."),
        })
    }

    fn released(&self, block: Allocation) -> Option<String> {
        let row = self.before.row_of(block)?;
        let name = name(self.player, block.name);
        Some(format!("{name} had pointer {}, in the {}, which is free now.", block.pointer, describe(row)))
    }

    /// What became of a freed block.
    fn merged(&self, block: Allocation) -> Option<String> {
        let old = self.before.row_of(block)?;
        let place = self.after.place_at(old.offset)?;
        let new = &self.after.rows[place];
        let free = format!("the free {}", describe(new));
        let is_free = |place: usize| self.after.rows.get(place).is_some_and(|row| row.content == Content::Free);
        let has_a_free_neighbour = is_free(place + 1) || place.checked_sub(1).is_some_and(is_free);
        let has_grown = new.size > old.size;
        Some(match (new.content, self.player.design) {
            (Content::FreeSlots(_), _) => "Its slab keeps the slot for a request of that size.".to_owned(),
            (Content::Used(_) | Content::Overhead, _) => return None,
            _ if old.is_in_a_slab => format!("Its slab is empty, and goes back into {free}."),
            (_, Design::Buddy(_) | Design::Slab) if has_grown => {
                format!("It joins a free buddy {}, which makes {free}.", times((new.size / old.size).ilog2()))
            }
            (_, Design::Buddy(_) | Design::Slab) => "It has no free buddy of its size to join.".to_owned(),
            _ if has_grown => format!("It merges with the free space beside it, which makes {free}."),
            (_, Design::FreeList) if has_a_free_neighbour => {
                "It stays apart from the free cell beside it until a `merge`.".to_owned()
            }
            _ if has_a_free_neighbour => "The heap puts off merging it for a few calls.".to_owned(),
            _ => "It has no free neighbour to merge with.".to_owned(),
        })
    }

    /// Why no block could be found for `size` bytes.
    fn shortage(&self, size: usize, align: Align) -> String {
        let design = self.player.design;
        let needed = design.block_size(size);
        let totals = self.before.totals();
        let largest = totals.largest_free;

        let mut reason = match design {
            Design::ExactSlab { objects, .. } => {
                format!("No slab for this size has room, and a new one of {objects} slots needs a block of {needed}")
            }
            _ => format!("The request needs a block of {needed}"),
        };
        if largest == 0 {
            reason += " bytes, but no block is free.";
        } else if (largest as u128) < needed {
            reason += &format!(" bytes, but the largest free block has {largest}.");
            if totals.free as u128 >= needed {
                reason += &format!(" {} bytes are free, but not in one block: that is fragmentation.", totals.free);
            }
        } else if align != Align::NATURAL {
            let align = align.bytes();
            reason += &format!(" bytes, and padding to align it to {align}. The heap finds no free block with both.");
        } else {
            reason += &format!(" bytes. A free block has {largest}, but the heap's quick search passes over it.");
        }
        if let Design::Paged { page, .. } = design {
            let growth = needed.next_multiple_of(page as u128);
            let left = self.player.heap_size.saturating_sub(self.before.end());
            reason += &format!(" New pages for it would take {growth} bytes, and the heap may grow by only {left}.");
        }
        reason
    }

    /// An operation that concerns no block.
    fn other(&self) -> Option<String> {
        let joins = self.before.rows.len().saturating_sub(self.after.rows.len());
        let returned = self.before.end().saturating_sub(self.after.end());
        Some(match (self.event.action, self.player.design) {
            (Action::Print, _) => return None,
            (Action::Merge, Design::FreeList) if joins == 0 => "No two free cells touch.".to_owned(),
            (Action::Merge, Design::FreeList) => {
                format!("Free cells that touch are joined, which leaves {joins} fewer.")
            }
            (Action::Merge, _) => "Only `free-list` has this operation.".to_owned(),
            (Action::Shrink, Design::Paged { .. }) if returned == 0 => {
                "The heap does not end in a free block with a whole page of payload, so it keeps its size.".to_owned()
            }
            (Action::Shrink, Design::Paged { .. }) => {
                format!("The free block at the end gives {returned} bytes back to the system.")
            }
            (Action::Shrink, _) => "Only `paged` has this operation.".to_owned(),
            (Action::Exit, _) => "The thread ends, and its blocks stay live.".to_owned(),
            _ => "This operation is for `check`, and does nothing here.".to_owned(),
        })
    }
}

fn describe(row: &Row) -> String {
    format!("{} of {} bytes at {}", if row.is_in_a_slab { "slot" } else { "block" }, row.size, row.offset)
}

fn times(count: u32) -> String {
    match count {
        1 => "once".to_owned(),
        2 => "twice".to_owned(),
        _ => format!("{count} times"),
    }
}
