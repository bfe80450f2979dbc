//! Layouts in words.

use heapquake_alloc::classic::PagedTotals;
use heapquake_alloc::{Block, Usage};

pub(super) fn list(blocks: &[Block]) -> String {
    let row = |block: &Block| {
        format!("  {:>10} {:>10}  {}\n", block.offset, block.size, if block.free { "free" } else { "used" })
    };
    format!("  {:>10} {:>10}\n", "offset", "size") + &blocks.iter().map(row).collect::<String>()
}

pub(super) fn usage(usage: Usage) -> String {
    format!("  used {}, free {}, largest free block {}\n", usage.used, usage.free, usage.largest_free)
}

pub(super) fn cells(cells: &[(usize, usize)]) -> String {
    let cells: Vec<_> = cells.iter().map(|(offset, size)| format!("{offset}: {size}")).collect();
    format!("  free cells: {}\n", if cells.is_empty() { "none".to_owned() } else { cells.join(", ") })
}

pub(super) fn paged(blocks: &[Block], totals: PagedTotals) -> String {
    let blocks: Vec<_> =
        blocks.iter().map(|block| format!("{} {}", if block.free { "free" } else { "busy" }, block.size)).collect();
    let line = if blocks.is_empty() { "empty".to_owned() } else { blocks.join(", ") };
    format!("  {line}\n  retained {}, allocated {}, unused {}\n", totals.retained, totals.allocated, totals.unused)
}

/// The buddy tree above `blocks`, which are its leaves.
pub(super) fn tree(blocks: &[Block]) -> String {
    fn node(blocks: &[Block], offset: usize, size: usize, first_line: &str, below: &str) -> String {
        match blocks {
            [] => String::new(),
            [leaf] if leaf.extent == size => {
                format!("{first_line}{size} at {offset}: {}\n", if leaf.free { "free" } else { "occupied" })
            }
            _ => {
                let (lower, upper) = blocks.split_at(blocks.partition_point(|block| block.offset < offset + size / 2));
                format!("{first_line}{size} at {offset}: split\n")
                    + &node(lower, offset, size / 2, &format!("{below}├ "), &format!("{below}│ "))
                    + &node(upper, offset + size / 2, size / 2, &format!("{below}└ "), &format!("{below}  "))
            }
        }
    }
    let end = blocks.last().map_or(0, |last| last.offset + last.extent);
    node(blocks, 0, end.next_power_of_two(), "  ", "  ")
}

/// A row for each slab: its offset, its objects' size, and which of them are in use.
pub(super) fn descriptors(slabs: impl Iterator<Item = (usize, usize, Vec<bool>)>) -> String {
    let row = |(offset, size, occupied): (usize, usize, Vec<bool>)| {
        let count = format!("{}/{}", occupied.iter().filter(|&&used| used).count(), occupied.len());
        let map: Vec<String> =
            occupied.chunks(64).map(|part| part.iter().map(|&used| if used { '#' } else { '.' }).collect()).collect();
        format!("  {offset:>10} {size:>8} {count:>8}  {}\n", map.join(&format!("\n{:32}", "")))
    };
    format!("  {:>10} {:>8} {:>8}  occupancy\n", "slab at", "size", "count") + &slabs.map(row).collect::<String>()
}
