//! The share of a check that one task does: some test cases from one scenario or workload.

use serde::{Deserialize, Serialize};

use super::scenario::{Context, Scenario, Survey, workload};
use super::test_case::TestCase;
use super::trial::Trial;
use crate::engine::passes::Verified;
use crate::host::Host;
use crate::random::Random;
use crate::settings::Group;
use crate::system::link::Failure;

/// Where a cell's trials come from.
#[derive(Clone, Copy)]
pub(super) enum Origin<'o> {
    Scenario(&'static Scenario),
    /// One of the workloads that are checked when none is named.
    BuiltIn(&'o Group),
    /// A workload that the user named, and how many were named in all.
    Named(&'o Group, usize),
}

#[derive(Clone)]
pub(super) struct Batch {
    /// The index of the batch's cell in the table of verdicts.
    pub(super) cell: usize,
    pub(super) cases: Vec<TestCase>,
}

/// What came of one trial.
#[derive(Serialize, Deserialize)]
pub(super) struct TrialResult {
    pub(super) case: usize,
    pub(super) trial: usize,
    pub(super) threads: usize,
    pub(super) passed: Vec<Verified>,
    pub(super) failure: Option<Failure>,
    pub(super) newly_reached: Vec<u32>,
}

impl Origin<'_> {
    pub(super) fn name(&self) -> &str {
        match self {
            Self::Scenario(scenario) => scenario.name,
            Self::BuiltIn(group) | Self::Named(group, _) => group.workload.name(),
        }
    }

    pub(super) fn trials(self, host: Host, survey: &Survey, case: &TestCase) -> Vec<Trial> {
        // No two scenarios make the same choices.
        let stream =
            self.name().bytes().fold(case.number, |hash, byte| hash.wrapping_mul(257).wrapping_add(byte.into()));
        let random = case.variations.iter().fold(Random::new(case.seed, stream), |random, &seed| random.varied(seed));
        let context = &mut Context { host, survey, case, random };
        match self {
            Self::Scenario(scenario) => (scenario.trials)(context),
            Self::BuiltIn(group) => workload::brief(context, group),
            Self::Named(group, count) => workload::named(context, group, count),
        }
    }
}

impl Batch {
    /// Goes on until a fault, or until the system keeps it from going on.
    pub(super) fn run(&self, origin: Origin, host: Host, survey: &Survey) -> Vec<TrialResult> {
        let mut all = Vec::new();
        for (case_number, case) in self.cases.iter().enumerate() {
            for (number, trial) in origin.trials(host, survey, case).into_iter().enumerate().skip(case.first_trial) {
                let mut passed = Vec::new();
                let run = || trial.run(host, &mut |verified| passed.push(Verified { map: None, ..verified }));
                let (outcome, newly_reached) = host.known.newly_reached_by(run);
                let is_the_end =
                    matches!(outcome, Err(Failure::Fault(_) | Failure::Interrupted | Failure::SystemRefused(_)));
                all.push(TrialResult {
                    case: case_number,
                    trial: number,
                    threads: trial.threads(),
                    passed,
                    failure: outcome.err(),
                    newly_reached,
                });
                if is_the_end {
                    return all;
                }
            }
        }
        all
    }

    /// What is left of the batch, from the trial that was `tried` on.
    pub(super) fn rest(mut self, tried: &TrialResult) -> Self {
        self.cases.drain(..tried.case);
        self.cases[0].first_trial = tried.trial;
        self
    }
}
