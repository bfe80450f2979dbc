//! Growing blocks that have live neighbours, whose bytes must not come along.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::writer::Writer;
use crate::check::trial::Trial;
use crate::event::Action;

pub(super) const SCENARIO: Scenario = Scenario {
    name: "over-read",
    exposes: "a realloc that reads past the end of the old block",
    needs: &[],
    cadence: Cadence::EveryRound(2),
    trials,
};

fn trials(context: &mut Context) -> Vec<Trial> {
    let mut script = Writer::default();
    let largest = context.limits().largest / 4;
    for size in context.sizes(8, 256 << 10, 1) {
        let aligned = [1 << context.random.between(5, 7), 1 << context.random.between(8, 13)]
            .map(|align| context.alignment(align));
        for align in [super::writer::NATURAL].into_iter().chain(aligned) {
            let names: Vec<u32> = (0..12).map(|_| script.by(0).allocate(Action::malloc_aligned(size, align))).collect();
            // Every other block stays, so each one that grows has a neighbour, whichever way they were laid out.
            for (&name, factor) in names.iter().skip(1).step_by(2).zip([1.3, 2.5, 8.0, 100.0, 3.0]) {
                let thread = u32::from(context.has_threads() && context.random.chance(0.4));
                let grown = (size as f64 * factor) as u64 + 2 * align.bytes() as u64 + 32;
                let new_size = if factor > 50.0 { 300_000 + 2 * size } else { grown };
                script.by(thread).realloc(name, new_size.min(largest).max(1));
            }
            script.by(0).free_all(names);
        }
    }
    vec![context.script(script)]
}
