//! The less common functions of C and C++, each at many sizes and alignments.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use super::writer::Writer;
use crate::call::{Align, Call, Form, Function, IMPOSSIBLE_SIZE};
use crate::check::trial::Trial;
use crate::event::Action;

pub(super) const SCENARIO: Scenario = Scenario {
    name: "interface",
    exposes: "memalign, valloc, pvalloc, reallocarray, free_sized, and C++'s operators",
    needs: &[Need::C],
    cadence: Cadence::SomeRounds,
    trials: |context| vec![every_function(context), every_resize(context), impossible_requests(context)],
};

/// Each request twice, so that a block has a neighbour, and is freed both with its size and without.
fn every_function(context: &mut Context) -> Trial {
    let mut script = Writer::default();
    for size in [vec![0, 1, 4096], context.sizes(8, 8 << 20, 1)].concat() {
        let alignments = [16, 64, 1 << context.random.between(5, 12), 1 << context.random.between(13, 21)];
        let aligned = alignments.into_iter().flat_map(|align| context.aligned_requests(size, align));
        for request in context.plain_requests(size).into_iter().chain(aligned) {
            let names = [script.allocate(request), script.allocate(request)];
            script.on(names[0], Action::FREE_SIZED);
            let again = script.allocate(request);
            script.free_all([names[1]]);
            script.on(again, Action::FREE_SIZED);
        }
    }
    context.script(script)
}

/// A sized free must cope with a block that realloc has moved between the allocator's kinds of block.
fn every_resize(context: &mut Context) -> Trial {
    let mut script = Writer::default();
    let sizes = context.sizes(8, 2 << 20, 3);
    let others = context.other_reallocs();
    for &from in &sizes {
        for to in [from / 2 + 1, from * 2 / 3 + 1, from * 9 / 10, from + from / 8, context.random.pick(&sizes)] {
            let name = script.malloc(from);
            let neighbour = script.malloc(to);
            let other = (!others.is_empty() && context.random.chance(0.3)).then(|| others[to as usize % others.len()]);
            let call = match other {
                Some(function) if function.takes(Form::Product) => Call::product(function, 3, to.div_ceil(3)),
                _ => Call::new(other.unwrap_or(Function::REALLOC), to, Align::NATURAL),
            };
            script.on(name, Action::Call(call));
            script.on(name, Action::FREE_SIZED);
            script.free_all([neighbour]);
        }
    }
    context.script(script)
}

fn impossible_requests(context: &mut Context) -> Trial {
    let mut script = Writer::default();
    let near = |limit: u64| [0, 1, 64, 4094, 4096, 1 << 16].map(|less| limit - less);
    for size in [near(u64::MAX), near(u64::MAX / 2)].concat().into_iter().chain([IMPOSSIBLE_SIZE << 8]) {
        script.together(context.plain_requests(size));
        script.together([64, 1 << 16].into_iter().flat_map(|align| context.aligned_requests(size, align)));
    }
    let products = [(2, 1 << 63), (3, u64::MAX / 3 + 9), (1 << 32, 1 << 32), ((1 << 60) + 1, 16), (u64::MAX, u64::MAX)];
    for function in context.other_reallocs().into_iter().filter(|function| function.takes(Form::Product)) {
        for (count, size) in products {
            let name = script.malloc(100);
            script.on(name, Action::Call(Call::product(function, count, size)));
            script.on(name, Action::Call(Call::product(function, size, count)));
            script.free_all([name]);
        }
    }
    script.together([Action::malloc(1)]);
    context.script(script)
}
