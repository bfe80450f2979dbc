//! How the C calls answer bad and null arguments.

use super::context::Context;
use super::definition::{Cadence, Scenario};
use super::first_allocations;
use super::need::Need;
use crate::cell::Test;
use crate::check::trial::{PlanTrial, Trial};

pub(super) const SCENARIO: Scenario = Scenario {
    name: "error-codes",
    exposes: "wrong answers to bad and null arguments",
    needs: &[Need::C],
    cadence: Cadence::Once,
    trials,
};

fn trials(context: &mut Context) -> Vec<Trial> {
    let profile = first_allocations::profile(1, context.limits());
    vec![Trial::Plan(PlanTrial { test: Test::ErrorCodes, ..context.profile(profile) })]
}
