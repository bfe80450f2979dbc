//! Layouts as lines of text.

use super::design::Design;
use super::frame::label;
use super::heaps::SlabMap;
use super::layout::{Content, Layout, Row};
use super::player::StepPlayer;

/// A layout with more rows shows only those around a change, or a long trace would bury it.
pub(super) const MOST_ROWS: usize = 32;
/// The unchanged rows that are then kept on each side of a changed one.
const CONTEXT: usize = 2;

pub(super) struct View<'a> {
    pub(super) player: &'a StepPlayer,
    pub(super) layout: &'a Layout,
    /// The places of the rows to mark, in rising order.
    pub(super) changed: &'a [usize],
    pub(super) folds: bool,
}

impl View<'_> {
    /// Each line starts with the mark of a change, or with a space.
    pub(super) fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if let Design::Buddy(_) = self.player.design {
            let root = Node { offset: 0, size: self.layout.end().next_power_of_two() };
            self.tree(root, "", "", &mut lines);
        } else {
            self.table(&mut lines);
        }
        lines.push(format!("  {}", totals(self.layout)));
        if !self.folds {
            lines.extend(textbook_lines(self.player, self.layout).iter().map(|line| format!("  {line}")));
        }
        lines
    }

    fn mark(&self, place: usize) -> char {
        if self.has_a_change(place, place + 1) { '*' } else { ' ' }
    }

    /// Whether a row from `first` up to `end` has changed.
    fn has_a_change(&self, first: usize, end: usize) -> bool {
        let next = self.changed.partition_point(|&place| place < first);
        self.changed.get(next).is_some_and(|&place| place < end)
    }

    fn table(&self, lines: &mut Vec<String>) {
        let rows = &self.layout.rows;
        if rows.is_empty() {
            lines.push("  no blocks".to_owned());
            return;
        }
        let width = self.player.heap_size.to_string().len().max("payload".len());
        let columns = if self.player.design.has_headers() { 4 } else { 2 };
        let line = |mark: char, cells: [String; 4], block: &str| {
            let cells: Vec<_> = cells[..columns].iter().map(|cell| format!("{cell:>width$}")).collect();
            format!("{mark} {}  {block}", cells.join("  "))
        };
        let unchanged = |count: usize| format!("  {:>width$}  {count} unchanged", "…");

        lines.push(line(' ', ["offset", "size", "header", "payload"].map(str::to_owned), "block"));
        let mut hidden = 0;
        for (place, row) in rows.iter().enumerate() {
            if self.folds && !self.has_a_change(place.saturating_sub(CONTEXT), place + CONTEXT + 1) {
                hidden += 1;
                continue;
            }
            if hidden > 0 {
                lines.push(unchanged(hidden));
                hidden = 0;
            }
            let mut cells = [row.offset, row.size, row.header, row.size - row.header].map(|bytes| bytes.to_string());
            if matches!(row.content, Content::FreeSlots(_) | Content::Overhead) {
                cells[2..].fill(String::new());
            }
            lines.push(line(self.mark(place), cells, &self.content(row)));
        }
        if hidden > 0 {
            lines.push(unchanged(hidden));
        }
    }

    fn content(&self, row: &Row) -> String {
        let label = label(self.player, row);
        match row.content {
            Content::Used(block) if self.player.design == Design::Ledger => {
                format!("{label} (thread {})", block.thread)
            }
            Content::Used(block) => format!("{label} (asked for {})", block.asked),
            _ => label,
        }
    }

    /// The buddy tree from `node` down, whose leaves are the rows. `branch` goes before the node's
    /// own line, and `trunk` before those below it.
    fn tree(&self, node: Node, branch: &str, trunk: &str, lines: &mut Vec<String>) {
        let Node { offset, size } = node;
        let rows = &self.layout.rows;
        let first = rows.partition_point(|row| row.offset < offset);
        let end = rows.partition_point(|row| row.offset < offset + size);
        let title = format!("{branch}{size} at {offset}");
        match &rows[first..end] {
            // A heap whose size is no power of two leaves a part of the tree empty.
            [] => {}
            [leaf] if leaf.size == size => {
                let state = if leaf.content == Content::Free { "" } else { "occupied by " };
                lines.push(format!("{} {title}: {state}{}", self.mark(first), self.content(leaf)));
            }
            leaves if self.folds && !self.has_a_change(first, end) => {
                lines.push(format!("  {title}: split, {} unchanged", leaves.len()));
            }
            _ => {
                lines.push(format!("  {title}: split"));
                let lower = Node { offset, size: size / 2 };
                let upper = Node { offset: offset + size / 2, size: size / 2 };
                self.tree(lower, &format!("{trunk}├ "), &format!("{trunk}│ "), lines);
                self.tree(upper, &format!("{trunk}└ "), &format!("{trunk}  "), lines);
            }
        }
    }
}

#[derive(Clone, Copy)]
struct Node {
    offset: usize,
    size: usize,
}

pub(super) fn totals(layout: &Layout) -> String {
    let totals = layout.totals();
    let mut line = format!("used {}, free {}, largest free block {}", totals.used, totals.free, totals.largest_free);
    if !layout.slabs.is_empty() {
        line += &format!(", in free slots {}, slab overhead {}", totals.free_slots, totals.overhead);
    }
    line
}

/// The layout in the heap's own notation, to compare with a course's.
pub(super) fn textbook_lines(player: &StepPlayer, layout: &Layout) -> Vec<String> {
    let mut lines = player.heap.textbook_lines();
    lines.extend(layout.slabs.iter().flat_map(slab_lines));
    lines
}

fn slab_lines(slab: &SlabMap) -> Vec<String> {
    let used = slab.occupied.iter().filter(|&&is_used| is_used).count();
    let title = format!("slab at {}, size {}: {used}/{}", slab.offset, slab.object_size, slab.occupied.len());
    let mut lines = Vec::new();
    for slots in slab.occupied.chunks(64) {
        let map: String = slots.iter().map(|&is_used| if is_used { '#' } else { '.' }).collect();
        let lead = if lines.is_empty() { title.as_str() } else { "" };
        lines.push(format!("{lead:width$}  {map}", width = title.len()));
    }
    lines
}
