//! The least that a program does.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::writer::Writer;
use crate::check::trial::Trial;
use crate::event::Action;

pub(super) const SCENARIO: Scenario = Scenario {
    name: "start-up",
    exposes: "an allocator that cannot start, or serve its first requests",
    needs: &[],
    cadence: Cadence::Once,
    trials,
};

fn trials(context: &mut Context) -> Vec<Trial> {
    let mut script = Writer::default();
    script.together([16, 24, 100, 1000].map(Action::malloc));
    vec![context.script(script)]
}
