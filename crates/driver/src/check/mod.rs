//! Correctness alone, over many seeds.

mod campaign;

use std::time::Duration;

use campaign::Campaign;

use crate::allocator::Allocator;
use crate::input::InputError;
use crate::results::Results;
use crate::settings::{Progress, Settings, setters};

/// Verifies allocators on seed after seed, until the time is spent or a fault is found.
#[derive(Clone, Debug)]
pub struct Check {
    settings: Settings,
    duration: Duration,
    seeds: Option<u64>,
}

impl Default for Check {
    fn default() -> Self {
        Self::new()
    }
}

impl Check {
    /// A check of the built-in workloads that takes about three seconds.
    pub fn new() -> Self {
        Self { settings: Settings::new(Duration::from_secs(10)), duration: Duration::from_secs(3), seeds: None }
    }

    setters!();

    /// Sets the time spent on each allocator. Every workload gets a seed, however short it is.
    #[must_use]
    pub fn duration(mut self, duration: Duration) -> Self {
        self.duration = duration;
        self
    }

    /// Tries exactly this many seeds, however long they take.
    #[must_use]
    pub fn seeds(mut self, count: u64) -> Self {
        self.seeds = Some(count);
        self
    }

    /// Checks each of `allocators`, and tells `progress` how far it is. A fault is part of the
    /// results; the error is for settings that cannot be run.
    pub fn run_all(&self, allocators: &[Allocator], mut progress: impl FnMut(Progress)) -> Result<Results, InputError> {
        let groups = self.settings.groups()?;
        if self.seeds == Some(0) {
            return Err(InputError::new("seeds must be at least 1"));
        }
        let mut results = Results::begin();
        for (number, allocator) in allocators.iter().enumerate() {
            let mut working = |done: f64, on: &str| {
                progress(Progress::Working { done: (number as f64 + done.min(1.0)) / allocators.len() as f64, on });
            };
            for run in Campaign::new(self, allocator, &groups, &mut working).run() {
                progress(Progress::Finished(&run));
                results.runs.push(run);
            }
            results.interrupted = self.settings.isolation().interrupted();
            if results.interrupted {
                break;
            }
        }
        Ok(results)
    }
}
