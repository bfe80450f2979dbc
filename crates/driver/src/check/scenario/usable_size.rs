//! Writing every byte that `malloc_usable_size` reports, with neighbours on both sides.

use super::writer::{NATURAL, Writer};
use super::{Cadence, Context, Need, Scenario};
use crate::check::trial::Trial;
use crate::event::Action;
use crate::plan::Align;

pub(super) const SCENARIO: Scenario = Scenario {
    name: "malloc_usable_size",
    exposes: "bytes that are reported as usable, and are not",
    needs: &[Need::UsableSize],
    cadence: Cadence::Once,
    trials,
};

fn trials(context: &mut Context) -> Vec<Trial> {
    let limits = context.limits();
    let mut script = Writer::default();
    for size in (0..=130).chain((8..=20).flat_map(|power| [(1 << power) - 1, 1 << power, (1 << power) + 1])) {
        let aligned = Action::Malloc { size, align: Align::new(64.min(limits.max_align)).unwrap_or(NATURAL) };
        let names = [script.malloc(size), script.malloc(size), script.allocate(aligned), script.malloc(size)];
        script.on(names[3], Action::Realloc { size: size / 2 + 1 });
        [Action::Usable, Action::Free]
            .into_iter()
            .for_each(|action| names.into_iter().for_each(|name| script.on(name, action)));
    }
    context.script(script.events).into_iter().collect()
}
