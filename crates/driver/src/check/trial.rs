//! One plan to try, and how.

use std::time::Duration;

use crate::cell::Test;
use crate::workload::profile::Length;
use crate::workload::{Recipe, Shape};

/// Most trials get this much of each round, so that there are many seeds.
pub(super) const BRIEF: Duration = Duration::from_millis(40);

pub(super) struct Trial {
    pub(super) recipe: Recipe,
    pub(super) shape: Shape,
    pub(super) test: Test,
    pub(super) budget: Duration,
}

impl Trial {
    /// The same plan with no end of its own, for a test that decides when to stop.
    pub(super) fn endless(self, test: Test, budget: Duration) -> Self {
        Self { shape: Shape { length: Some(Length::Time(Duration::MAX)), ..self.shape }, test, budget, ..self }
    }
}
