//! Resizing and measuring blocks whose owner is alive and busy.

use std::time::Duration;

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::need::Need;
use super::schedules;
use super::writer::Writer;
use crate::call::Symbol;
use crate::cell::Test;
use crate::check::trial::{BRIEF, PlanTrial, Trial};
use crate::engine::ordered::{Exploration, Ownership, Source};
use crate::event::Action;
use crate::workload::profile::Length;
use crate::workload::sequence::Sequence;
use crate::workload::{Recipe, Shape};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "foreign-blocks",
    exposes: "realloc and malloc_usable_size of a block whose owner is busy",
    needs: &[Need::Threads],
    cadence: Cadence::EveryRound(32),
    trials,
};

fn trials(context: &mut Context) -> Vec<Trial> {
    let largest = (context.limits().largest / 16).clamp(2, 64 << 10);
    let sizes = [(); 3].map(|()| context.random.log_uniform(8, 64 << 10).min(largest));
    let mut uses: Vec<Action> = sizes.map(Action::realloc).into();
    if context.defines(Symbol::USABLE_SIZE) {
        uses.extend([Action::USABLE; 2]);
    }
    match context.host.code() {
        Ok(_) if !context.case.number.is_multiple_of(16) => {
            let requests = [sizes, sizes].concat().into_iter().map(Action::malloc).chain(uses).collect();
            let usual = schedules::exploration(context);
            let exploration = Exploration {
                requests,
                ownership: Ownership::Shared,
                lives: vec![u64::MAX],
                loads: false,
                slots: usual.slots.min(64),
                ..usual
            };
            vec![context.ordered(Source::Drawn(exploration))]
        }
        _ if context.case.number.is_multiple_of(16) => running_freely(context, &sizes, &uses).into_iter().collect(),
        _ => Vec::new(),
    }
}

/// The owner hands blocks over, and churns in the same sizes while the other thread uses them.
fn running_freely(context: &mut Context, sizes: &[u64], uses: &[Action]) -> Option<Trial> {
    let mut script = Writer::default();
    for _ in 0..200 {
        let name = script.by(0).malloc(context.random.pick(sizes));
        for _ in 0..context.random.between(1, 3) {
            script.by(1).on(name, context.random.pick(uses));
        }
        script.free_all([name]);
        let churn: Vec<Action> =
            (0..context.random.between(1, 4)).map(|_| Action::malloc(context.random.pick(sizes))).collect();
        script.by(0).together(churn);
    }
    let recipe = Recipe::Sequence(Sequence::of_script(&script.events.into()).ok()?.into());
    let length = Some(Length::Time(Duration::MAX));
    let shape = Shape { threads: 2, seed: context.random.below(u64::MAX), length, heap_size: context.heap_size() };
    Some(Trial::Plan(PlanTrial { recipe, shape, test: Test::Verify, budget: BRIEF }))
}
