//! Writing every byte that `malloc_usable_size` reports, with neighbours on both sides.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use super::writer::Writer;
use crate::call::Symbol;
use crate::check::trial::Trial;
use crate::event::Action;

pub(super) const SCENARIO: Scenario = Scenario {
    name: "malloc_usable_size",
    exposes: "bytes that are reported as usable, and are not",
    needs: &[Need::Function(Symbol::USABLE_SIZE)],
    cadence: Cadence::SomeRounds,
    trials,
};

fn trials(context: &mut Context) -> Vec<Trial> {
    let mut script = Writer::default();
    let widen_and_free = |script: &mut Writer, names: &[u32]| {
        for &name in names {
            script.on(name, Action::USABLE);
        }
        script.free_all(names.iter().copied());
    };
    for size in (0..=130).chain((8..=20).flat_map(|power| [(1 << power) - 1, 1 << power, (1 << power) + 1])) {
        let aligned = Action::malloc_aligned(size, context.alignment(64));
        let names = [script.malloc(size), script.malloc(size), script.allocate(aligned), script.malloc(size)];
        widen_and_free(&mut script, &names);
    }
    // An empty block can lie at the very end of the memory that was taken to align it.
    for power in 4..=21 {
        let requests = context.aligned_requests(0, 1 << power);
        let empty = requests.iter().filter(|request| !request.is_operator()).cycle().take(24);
        let names: Vec<u32> = empty.map(|&request| script.allocate(request)).collect();
        widen_and_free(&mut script, &names);
    }
    // A realloc can stay in place or move, and grow or shrink, by a little or by a lot.
    for size in context.sizes(16, 4 << 20, 1) {
        let requests = [context.plain_requests(size), context.aligned_requests(size, 4096)].concat();
        let resizable: Vec<Action> = requests.into_iter().filter(|request| !request.is_operator()).collect();
        for new_size in [size / 16 + 1, size / 2 + 1, size - 1, size + 1, 3 * size] {
            let names =
                [script.malloc(size), script.allocate(context.random.pick(&resizable)), script.malloc(new_size)];
            script.realloc(names[0], new_size);
            script.realloc(names[1], new_size);
            let later = script.malloc(size / 2);
            widen_and_free(&mut script, &[names[0], names[1], names[2], later]);
        }
    }
    vec![context.script(script)]
}
