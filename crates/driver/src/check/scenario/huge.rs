//! Blocks from 16 MiB to beyond 4 GiB: reused, zeroed and resized. Only parts of each are verified.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use super::writer::Writer;
use crate::call::Symbol;
use crate::check::trial::Trial;
use crate::event::Action;

pub(super) const SCENARIO: Scenario = Scenario {
    name: "huge-blocks",
    exposes: "sizes cut to 32 bits, and huge blocks that are reused without zeroing",
    needs: &[Need::Unbounded, Need::Reuse, Need::OwnProcess],
    cadence: Cadence::SomeRounds,
    trials,
};

const MIB: u64 = 1 << 20;

fn trials(context: &mut Context) -> Vec<Trial> {
    let mut trials = vec![tens_of_mebibytes(context)];
    if context.survey.effort >= 0.5 {
        trials.extend([1 << 31, 1 << 32].map(|limit| beyond(context, limit)));
    }
    trials
}

fn tens_of_mebibytes(context: &mut Context) -> Trial {
    let mut script = Writer::default();
    for size in [16 * MIB, context.random.between(17 * MIB, 32 * MIB), context.random.log_uniform(33 * MIB, 130 * MIB)]
    {
        let bytes = context.random.pick(&[4096, 2 * MIB, 32 * MIB]);
        let align = context.alignment(bytes);
        script.together([Action::malloc(size), Action::malloc_aligned(size, align)]);
        script.together([Action::calloc(size)]);
        script.together([Action::calloc(size - context.random.below(MIB))]);
        let name = script.malloc(size / 4);
        for resized in [size, size + MIB + 1, size / 2, 1000] {
            script.realloc(name, resized);
        }
        script.free_all([name]);
    }
    context.script(script)
}

/// An allocator that copies would touch every page, so a block is small on one side of each realloc.
fn beyond(context: &mut Context, limit: u64) -> Trial {
    let mut script = Writer::default();
    let size = limit + context.random.log_uniform(4096, 64 * MIB);
    let name = script.malloc(20 * MIB);
    let neighbour = script.malloc(MIB);
    script.realloc(name, size);
    if context.defines(Symbol::USABLE_SIZE) {
        script.on(name, Action::USABLE);
    }
    script.together([Action::malloc(MIB)]);
    script.realloc(name, 18 * MIB);
    script.free_all([name, neighbour]);
    script.together([Action::malloc(size), Action::malloc(100)]);
    if limit == 1 << 32 {
        script.together([Action::calloc_array(size / 8, 8)]);
    }
    context.script(script)
}
