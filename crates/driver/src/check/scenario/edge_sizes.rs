//! Sizes of zero, sizes that cannot be met, products that overflow, and reallocs that must fail.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::writer::{NATURAL, Writer};
use crate::call::{Align, Function};
use crate::check::trial::Trial;
use crate::event::Action;

pub(super) const SCENARIO: Scenario = Scenario {
    name: "edge-sizes",
    exposes: "zero, sizes near SIZE_MAX, and products that overflow",
    needs: &[],
    cadence: Cadence::Once,
    trials,
};

/// Sizes that wrap around when a header is added, when they are rounded, or when they are cut to 32 bits.
fn impossible_sizes() -> impl Iterator<Item = u64> {
    let below = [0, 1, 7, 8, 15, 16, 24, 32, 64, 128, 4095, 4096, 65_535, 1 << 21, 1 << 26];
    let near_limits = [u64::MAX, u64::MAX / 2].into_iter().flat_map(move |limit| below.map(|less| limit - less));
    near_limits.chain([1 << 63, (1 << 63) + 64, 1 << 62, (1 << 56) + 64, (1 << 48) + 64])
}

fn trials(context: &mut Context) -> Vec<Trial> {
    let limits = context.limits();
    let mut script = Writer::default();
    let empty = [Action::malloc(0), Action::calloc_array(0, 8), Action::calloc_array(u64::MAX, 0), Action::malloc(1)];
    script.together(empty.repeat(3));
    for (from, to) in [(0, 100), (100, 0), (0, 0)] {
        let name = script.malloc(from);
        script.on(name, Action::realloc(to));
        script.on(name, Action::FREE);
    }
    // Twice, so that the second time gets used memory.
    script.together(
        [(3, 5), (100, 24), (7, 1000)].repeat(2).into_iter().map(|(count, size)| Action::calloc_array(count, size)),
    );
    script.together([(3, 5), (100, 24), (7, 1000)].map(|(count, size)| Action::calloc_array(count, size)));

    for (count, size) in
        [(2, 1 << 63), (2, (1 << 63) + 8), (1 << 32, 1 << 32), ((1 << 60) + 1, 16), (u64::MAX, u64::MAX)]
    {
        script.together([Action::calloc_array(count, size), Action::calloc_array(size, count)]);
    }
    for size in impossible_sizes() {
        let aligned = Align::new(4096.min(limits.max_align)).unwrap_or(NATURAL);
        script.together(
            [NATURAL, aligned].into_iter().flat_map(|align| {
                [Action::malloc_aligned(size, align), Action::request(Function::CALLOC, size, align)]
            }),
        );
        for kept in [24, 5000, 300_000] {
            let name = script.malloc(kept);
            script.on(name, Action::realloc(size));
            // If the failed realloc freed the block, this gets it.
            script.together([Action::malloc(kept)]);
            script.on(name, Action::FREE);
        }
    }
    vec![context.script(script)]
}
